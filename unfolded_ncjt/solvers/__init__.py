"""WMMSE with stream allocation, and the one loop."""
