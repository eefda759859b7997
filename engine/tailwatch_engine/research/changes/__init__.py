"""Dating changes in a pair's copula, after Guégan and Zhang."""
