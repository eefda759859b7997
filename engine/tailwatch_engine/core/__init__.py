"""What every layer uses: numerics, the t distribution, searches, times and errors."""
