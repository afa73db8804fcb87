"""Labels in text, as class numbers."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.encoding import as_tensor
from fedlangevin.errors import InputError


def classes_in(targets: Iterable[Any]) -> list[str] | None:
    return sorted({str(word) for y in targets if is_text(y) for word in np.ravel(y)}) or None


def numbered(targets: Any, classes: Sequence[str] | None) -> Tensor:
    """Labels in text become their positions in `classes`."""
    if not is_text(targets):
        return as_tensor(targets)
    words, places = np.unique(np.asarray(targets).astype(str), return_inverse=True)
    if unknown := [str(word) for word in words if word not in (classes or ())]:
        raise InputError(f"The label {unknown[0]!r} is none of this run's classes: correct it.")
    numbers = torch.tensor([(classes or []).index(word) for word in words])
    return numbers[places].view(np.shape(targets))


def is_text(targets: Any) -> bool:
    if isinstance(targets, Tensor):
        return False
    are_words = [isinstance(value, str) for value in np.asarray(targets, object).flat]
    if any(are_words) and not all(are_words):
        raise InputError("Some labels are text, and others missing or numbers: make them all text.")
    return any(are_words)
