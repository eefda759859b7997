"""Ranking models of a pair's dependence out of sample."""
