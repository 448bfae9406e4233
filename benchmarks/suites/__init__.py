"""Public collections of problems, beside the peers."""
