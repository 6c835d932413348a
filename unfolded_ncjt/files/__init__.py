"""Containers, layouts, presets and our own formats."""
