"""Drawing networks."""
