"""Metrics' names, and tables in which a user's text stays text."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas

LABELS = {
    "accuracy": "accuracy",
    "ece": "ECE",
    "brier": "Brier score",
    "nll": "NLL",
    "rmse": "RMSE",
    "coverage_50": "50% coverage",
    "coverage_90": "90% coverage",
    "coverage_95": "95% coverage",
    "validation_nll": "validation NLL",
    "rotated_nll": "NLL, rotated",
    "noisy_nll": "NLL, noisy",
    "agreement": "agreement",
    "tv": "TV",
    "mse": "MSE",
    "trace": "E‖x − x*‖²",
    "mean_error": "error of the mean",
    "w2": "W₂",
    "w2_floor": "W₂ of exact draws",
    "hpd_error": "HPD error",
    "std_error": "error of the std",
    "entropy": "entropy",
    "mutual_information": "mutual information",
    "unfamiliar_entropy": "entropy, unfamiliar",
    "unfamiliar_mutual_information": "mutual information, unfamiliar",
    "auroc_entropy": "AUROC by entropy",
    "auroc_mutual_information": "AUROC by mutual information",
}
BASELINES = {
    "warm_start_": "warm start",
    "scaled_warm_start_": "warm start, scaled",
    "ensemble_": "equal-cost ensemble",
    "scaled_ensemble_": "equal-cost ensemble, scaled",
}
"""What a sampler is compared with, by the prefix of its metrics."""


def write_csv(frame: "pandas.DataFrame", path: Path) -> None:
    """With a byte-order mark, by which spreadsheets know UTF-8."""
    safe = frame.astype(object).apply(lambda column: column.map(_inert)).rename(columns=_inert)
    safe.to_csv(path, index=False, encoding="utf-8-sig")


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
