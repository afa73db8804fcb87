"""The scores of stored draws and of their baselines on shifted test sets."""

from collections.abc import Iterable

import pandas as pd

from fedlangevin.data.shifts import Shifted
from fedlangevin.records import prefixed
from fedlangevin.runs.reading.stored import StoredPosterior

_KEYS = ["predictor", "shift", "severity"]
_POSTERIOR = "posterior"
_MIDDLE_SEVERITY = 3
_ADJECTIVES = {"rotation": "rotated", "noise": "noisy", "blur": "blurred", "contrast": "faded"}


def score_table(stored: StoredPosterior, sets: Iterable[Shifted]) -> pd.DataFrame:
    """Return a row of scores for each shift, severity and predictor."""
    return pd.DataFrame(
        dict(zip(_KEYS, (prefix.rstrip("_") or _POSTERIOR, name, severity), strict=True))
        | average.scores()
        for name, severity, examples in sets
        for prefix, average in stored.averages(examples.inputs, examples.targets).items()
    )


def means(table: pd.DataFrame, label: str) -> dict[str, float]:
    """Return each predictor's mean scores over the rows, under keys such as `LABEL_nll`."""
    found: dict[str, float] = {}
    for predictor, rows in table.groupby("predictor", sort=False):
        prefix = "" if predictor == _POSTERIOR else f"{predictor}_"
        scores = rows.drop(columns=_KEYS).mean(skipna=False)
        found |= prefixed(f"{prefix}{label}_", {str(k): float(v) for k, v in scores.items()})
    return found


def at_middle_severity(table: pd.DataFrame) -> dict[str, float]:
    """Return the scores under each built-in shift at severity 3, under keys such as `noisy_nll`."""
    found: dict[str, float] = {}
    for name, rows in table[table["severity"] == _MIDDLE_SEVERITY].groupby("shift", sort=False):
        found |= means(rows, _ADJECTIVES[str(name)])
    return found
