"""Where bars and prices come from: the live feed, and files."""
