"""Learnable layers, the unfolded model and its checkpoints."""
