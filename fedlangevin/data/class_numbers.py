"""Classes whose names are numbers, for which a number may mean a name or a position."""

import logging
import re
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from fedlangevin.errors import InputError

log = logging.getLogger(__name__)


def numbers_of(classes: Sequence[str] | None) -> dict[str, int]:
    """Return the number that each class is named by, or nothing unless each has its own."""
    numbers = {name: int(name) for name in classes or () if re.fullmatch(r"-?\d{1,18}", name)}
    return numbers if len(set(numbers.values())) == len(classes or ()) else {}


def in_numeric_order(classes: list[str]) -> list[str]:
    numbers = numbers_of(classes)
    return sorted(numbers, key=numbers.__getitem__) or classes


def positions_by_name(labels: Tensor, classes: Sequence[str]) -> Tensor:
    """Return the position of the class that each label names, or `len(classes)` if none."""
    position_of = {number: at for at, number in enumerate(numbers_of(classes).values())}
    values, places = labels.unique(return_inverse=True)
    return torch.tensor([position_of.get(v, len(classes)) for v in values.tolist()]).long()[places]


def as_positions(labels: Tensor, classes: Sequence[str] | None, known: Mapping[str, int]) -> Tensor:
    """Return numeric labels as the positions of a run's classes.

    They are names if the run's own labels, `known`, were; or if they cannot be positions.
    """
    numbers = numbers_of(classes)
    if not classes or list(numbers.values()) in ([], list(range(len(classes)))):
        return labels
    named = positions_by_name(labels, classes)
    if (is_unnamed := named == len(classes)).any():
        if known != numbers or labels.ndim > 1:
            return labels
        raise InputError(
            f"The label {labels[is_unnamed][0].item():g} is none of this run's classes: "
            f"{', '.join(classes[:20])}. Correct it."
        )
    if known == numbers or labels.max() >= len(classes) or labels.min() < 0:
        return named
    if not torch.equal(named, labels.long()):
        log.warning(
            "This run's classes are named %s, and numbers are read as positions in that list. To "
            "mean the names, give the labels as text.",
            ", ".join(classes[:20]),
        )
    return labels
