"""Each symbol on its own: volatility filters, and the distribution of its shocks."""
