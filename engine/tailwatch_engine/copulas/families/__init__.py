"""The pair families, one a file. `catalogue` lists them."""
