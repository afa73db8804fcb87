"""Scores of predictions and of draws."""

from fedlangevin.metrics.classification import accuracy, agreement, brier, ece, nll, total_variation

__all__ = ["accuracy", "agreement", "brier", "ece", "nll", "total_variation"]
