"""Market data: bars, their history, the price between closes, and the pace of trades."""
