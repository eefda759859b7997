"""Instruments, positions, and the one place where they are valued."""
