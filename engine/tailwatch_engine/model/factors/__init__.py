"""From symbols to risk factors: which share a coin, which are alike, and their spreads."""
