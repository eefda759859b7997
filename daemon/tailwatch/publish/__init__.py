"""What the daemon shows: metrics, JSON and probes."""
