"""The pair families, one a file. `registry` lists them."""
