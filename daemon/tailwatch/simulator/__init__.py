"""A Bybit v5 server on loopback, for the demo and the tests."""
