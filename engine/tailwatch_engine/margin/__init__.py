"""Bybit's margin rules, as functions of mark and index prices."""
