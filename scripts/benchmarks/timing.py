"""Interleaved timing: a noisy machine then slows every contender alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

_SECONDS_A_TURN = 0.25


def interleave(work: dict[str, Callable[[], object]], turns: int) -> dict[str, np.ndarray]:
    """Each contender's seconds a call, in each turn."""

    def seconds(call: Callable[[], object], repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        elif torch.backends.mps.is_available():
            torch.mps.synchronize()
        return (time.perf_counter() - start) / repeats

    repeats = {}
    for name, call in work.items():
        seconds(call, 1)
        repeats[name] = max(1, round(_SECONDS_A_TURN / seconds(call, 2)))
    rows = [[seconds(call, repeats[name]) for name, call in work.items()] for _ in range(turns)]
    return dict(zip(work, np.array(rows).T, strict=True))


@dataclass(frozen=True)
class Result:
    name: str
    values: np.ndarray | float
    target: str = ""
    """Such as "≥ 7"."""
    detail: str = ""

    def quartiles(self) -> np.ndarray:
        if np.size(self.values) == 1:  # It may be infinite, which NumPy's quantile turns to NaN.
            return np.full(3, self.values)
        return np.quantile(self.values, [0.25, 0.5, 0.75])

    def __str__(self) -> str:
        low, median, high = self.quartiles()
        spread = f"({low:.2f}–{high:.2f})" if np.size(self.values) > 1 else ""
        verdict = ""
        if self.target:
            sign, bound = self.target.split()
            met = median >= float(bound) if sign == "≥" else median <= float(bound)
            verdict = f"{self.target} {'met' if met else 'MISSED'}"
        return f"{self.name:62}{median:8.2f} {spread:16}{verdict:14}{self.detail}"


def ratio(name: str, above: np.ndarray, below: np.ndarray, target: str = "") -> Result:
    detail = " / ".join(f"{1e3 * np.median(times):.3g}" for times in (above, below)) + " ms"
    return Result(name, above / below, target, detail)
