"""Work in other processes: fits, the warm-up of kernels, and batch jobs."""
