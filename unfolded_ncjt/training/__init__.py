"""Training an unfolded model with Lightning."""

from .config import TrainingConfig
from .run import train

__all__ = ["TrainingConfig", "train"]
