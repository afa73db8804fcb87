"""The centre, scale and fill value of a table's numeric columns, from the sites' sums."""

import math
from typing import Any

import numpy as np

from fedlangevin.federation.sums import Added, total
from fedlangevin.federation.tasks import FACTS, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.tables.feature_tasks import Split

_DIGIT_BITS, _SIGN = 4, np.uint64(2**63)


def standardisations(
    clients: Transport, names: list[str], answers: list[dict[str, Any]]
) -> dict[str, dict[str, float]]:
    """Return each useful column's fill, centre, scale and flag, from the answers to `split_rows`.

    A missing cell gets the median, and a flag. A median is one row's value, so the mean is used if
    a site has a policy. There is then no flag that would be set in few of a site's rows.
    """
    present = total(answer["present"] for answer in answers).round().astype(int)
    rows = sum(answer["rows"] for answer in answers)
    few_missing = [a["few_missing"] for a in answers if a["few_missing"] is not None]
    if few_missing:
        fills = total(clients.collect(sums_about, names, np.zeros(len(names))))[:, 0]
        fills /= np.maximum(present, 1)
    else:
        middle = _ranked(clients, names * 2, np.concatenate([(present - 1) // 2, present // 2]))
        fills = middle.reshape(2, -1).mean(0)
    first, second = total(clients.collect(sums_about, names, fills)).T / rows
    has_flag = (present < rows) & ~np.any(few_missing, 0)
    varies = second > (1e-12 * fills * bool(few_missing)) ** 2
    return {
        name: {
            "fill": float(fills[i]),
            "centre": float(fills[i] + first[i]),
            "scale": math.sqrt(max(0, second[i] - first[i] ** 2) * varies[i]) or 1.0,
            "flag": float(has_flag[i]),
        }
        for i, name in enumerate(names)
        if present[i] and (varies[i] or has_flag[i])
    }


def _ranked(clients: Transport, names: list[str], ranks: np.ndarray) -> np.ndarray:
    """Return each column's value of this rank (from 0) over all sites, a few bits per round."""
    found, digits = np.zeros(len(names), np.uint64), np.arange(1, 2**_DIGIT_BITS, dtype=np.uint64)
    for shift in np.arange(0, 64, _DIGIT_BITS, dtype=np.uint64)[::-1]:
        trials = (found[:, None] + (digits << shift)).view(np.int64)
        below = total(clients.collect(count_below, names, trials))
        found += (below <= ranks[:, None]).sum(1).astype(np.uint64) << shift
    return np.where(found >= _SIGN, found ^ _SIGN, ~found).view(np.float64)


@task(
    FACTS,
    "Counts below trial values, which find each column's median",
    when="16 times",
    under_policy=False,
)
def count_below(site: Site, names: list[str], trials: np.ndarray) -> Added:
    def keys(name: str) -> np.ndarray:
        """Return the column's floats as unsigned integers that sort in the same order."""
        bits = as_kind(Split, site.opened).sorted[name].view(np.uint64)
        return np.where(bits >= _SIGN, ~bits, bits ^ _SIGN)

    pairs = zip(names, trials.view(np.uint64), strict=True)
    return Added(np.stack([np.searchsorted(keys(name), values) for name, values in pairs]))


@task(FACTS, "Its share of each column's sum and squares", when="Once")
def sums_about(site: Site, names: list[str], fills: np.ndarray) -> Added:
    """Return each column's sum and sum of squares, after subtracting its value in `fills`."""
    columns = as_kind(Split, site.opened).sorted
    shifted = (columns[name] - fill for name, fill in zip(names, fills, strict=True))
    return Added(np.array([[values.sum(), values @ values] for values in shifted]))
