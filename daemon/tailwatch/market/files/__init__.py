"""Price files as users bring them. `prices.read_prices` serves every command."""
