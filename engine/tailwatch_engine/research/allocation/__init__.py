"""The allocation with least CVaR, walked forward."""
