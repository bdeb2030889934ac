"""Released programs import `evaluate` from here."""

from online_bci.scoring.evaluate import evaluate

__all__ = ["evaluate"]
