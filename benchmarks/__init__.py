"""Measurements of speed and quality. Run one as `python -m benchmarks.NAME` in a checkout."""
