"""From a forecast of moves to VaR, CVaR and stress."""
