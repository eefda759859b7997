"""How a coin's implied volatility moves."""
