"""Batched linear algebra, indexing and precision. Nothing here knows of radio."""
