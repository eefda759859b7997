"""The running daemon: its wiring, its refresh loop, and what it stores."""
