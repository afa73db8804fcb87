"""Telling who missed which rounds of a deployed run."""

import logging

import numpy as np

log = logging.getLogger(__name__)

_MOST_SPANS = 6


def notes(missed: dict[str, list[int]], rounds: int) -> list[str]:
    """Warn of each site that missed some of the sampler's `rounds`, and return the warnings."""
    found = [
        f"Site {site!r} missed {len(numbers)} of {rounds} rounds ({_spans(numbers)}). Meanwhile, "
        "the chains, the traces and any scores at the sites went without its data."
        for site, numbers in missed.items()
    ]
    for note in found:
        log.warning("%s", note)
    return found


def _spans(numbers: list[int]) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(spans[:_MOST_SPANS]) + ", and more" * (len(spans) > _MOST_SPANS)
