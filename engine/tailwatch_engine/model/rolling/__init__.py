"""A model through time: when it is refitted, on which symbols, and which fit serves."""
