"""What was fitted, as modules of buffers that can be exported, compiled whole and stored."""

from .scorers import ClassScorer, Scorer

__all__ = ["ClassScorer", "Scorer"]
