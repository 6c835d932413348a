"""Comparisons, tables, plots and the paper's experiments."""
