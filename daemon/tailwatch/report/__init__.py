"""The result of one refresh, which every output reads."""
