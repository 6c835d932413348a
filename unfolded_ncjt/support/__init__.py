"""Errors and argument checks, atomic writes, memory guards and safe loading."""
