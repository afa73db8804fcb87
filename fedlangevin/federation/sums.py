"""Numbers among a site's facts of which the server needs only the total over all sites.

Under secure aggregation they are masked. The first site's answer then holds the total, and the
others hold zeros.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedlangevin.config.settings import Record


class Summable(Record, ABC):
    @abstractmethod
    def numbers(self) -> np.ndarray:
        """Return the contents as an array that can be added up over the sites."""

    @classmethod
    @abstractmethod
    def of_numbers(cls, numbers: np.ndarray) -> "Summable": ...


@dataclass(frozen=True)
class Added(Summable):
    """Numbers that are added up over the sites as they are."""

    values: Any

    def numbers(self) -> np.ndarray:
        return np.asarray(self.values, float)

    @classmethod
    def of_numbers(cls, numbers: np.ndarray) -> "Added":
        return cls(numbers)


def total(parts: Iterable[Summable]) -> np.ndarray:
    return np.sum([part.numbers() for part in parts], 0)


@dataclass(frozen=True)
class Moments(Summable):
    """A matrix's number of rows, its column means, and its cross-products about those means."""

    count: int
    mean: np.ndarray
    gram: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Moments":
        mean = matrix.sum(0) / max(1, len(matrix))
        centred = matrix - mean
        return cls(len(matrix), mean, centred.T @ centred)

    def numbers(self) -> np.ndarray:
        """Return the cross-products about zero, with a column of ones in front."""
        mean = np.r_[1, self.mean]
        return self.count * np.outer(mean, mean) + np.pad(self.gram, (1, 0))

    @classmethod
    def of_numbers(cls, numbers: np.ndarray) -> "Moments":
        count, products = round(numbers[0, 0]), numbers[1:, 1:]
        mean = numbers[0, 1:] / max(1, count)
        gram = products - count * np.outer(mean, mean)
        varies = gram.diagonal() > 1e-14 * products.diagonal()  # The rest is rounding.
        return cls(count, mean, gram * np.outer(varies, varies))


def merged(parts: Sequence[Any]) -> tuple[int, Any, Any]:
    """Merge the sites' `Moments` into the count, means and cross-products of all their rows."""
    count = sum(part.count for part in parts)
    mean = sum(part.count * part.mean for part in parts) / count
    between = (part.count * np.outer(part.mean - mean, part.mean - mean) for part in parts)
    return count, mean, sum(part.gram for part in parts) + sum(between)
