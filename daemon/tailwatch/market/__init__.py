"""The live feed: bars and prices from Bybit, checked and kept whole."""
