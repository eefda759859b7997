"""Other models of a pair's dependence, to measure the default against."""
