"""Masked sums (Bonawitz et al., 2017): numbers as 64-bit words, in which masks cancel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.settings import Record
from fedlangevin.federation.sums import Added, Moments, Summable

_DIGIT_BITS = 48
_NAN = 2**32
"""What a NaN adds to a flag, to which an infinity adds 1."""


class _Form(NamedTuple):
    """A fixed-point format, in which each number takes `digits` words."""

    digits: int
    unit: float
    """The value of the lowest bit."""
    flags_each: bool
    """Whether each number has its own flag, or one serves all."""


_FORMS = {
    "vector": _Form(1, 2.0**-26, False),
    "float32": _Form(3, 2.0**-64, True),
    "float64": _Form(3, 2.0**-64, True),
    "Added": _Form(7, 2.0**-168, False),
    "Moments": _Form(7, 2.0**-168, False),
}


@dataclass(frozen=True)
class Masked(Record):
    """One site's share of a sum. Without the others' it is uniformly random."""

    words: np.ndarray
    shape: list[int]
    kind: str


def masked(
    part: Tensor | Summable, is_vector: bool, sites: int, mask: Callable[[int], np.ndarray]
) -> Masked:
    """Encode a tensor or a `Summable` in fixed point, and add the mask to it.

    `mask(count)` returns `count` fresh words, which add up to zero over the sites.
    """
    if isinstance(part, Summable):
        values, kind = part.numbers(), type(part).__name__
    else:
        values, kind = part.cpu().double().numpy(), str(part.dtype).removeprefix("torch.")
        kind = (
            "vector" if is_vector and kind == "float32" else kind if kind in _FORMS else "float64"
        )
    form, shape = _FORMS[kind], list(values.shape)
    with np.errstate(over="ignore"):
        rest = values.ravel() / form.unit
    is_bad = ~(np.abs(rest) < 2.0 ** (62 + _DIGIT_BITS * (form.digits - 1)) / sites)
    flags = (
        np.where(is_bad, np.where(rest > 0, 1, _NAN), 0)
        if is_bad.any()
        else np.zeros(len(rest) if form.flags_each else 1, np.int64)
    )
    rest[is_bad], rows = 0, []
    for place in reversed(range(form.digits)):
        rows.append(digit := np.rint(rest / 2.0 ** (_DIGIT_BITS * place)))
        if place:
            rest -= digit * 2.0 ** (_DIGIT_BITS * place)
    flags = flags if form.flags_each else flags.max(keepdims=True)
    words = np.concatenate([*(row.astype(np.int64) for row in rows), flags])
    return Masked(words + mask(len(words)), shape, kind)


def unmasked(shares: Sequence[Masked]) -> Any:
    """Return the shares' total as a tensor or a `Summable`. Raise ValueError if they do not fit."""
    first = shares[0]
    if any(
        not isinstance(s, Masked) or (s.shape, s.kind) != (first.shape, first.kind) for s in shares
    ):
        raise ValueError("the shares differ in form")
    form, count = _FORMS[first.kind], int(np.prod(first.shape))
    words = np.add.reduce([share.words for share in shares], dtype=np.int64)
    digits, flags = (
        words[: form.digits * count].reshape(form.digits, count),
        words[form.digits * count :],
    )
    if ((flags < 0) | (flags > _NAN * len(shares))).any():
        raise ValueError("the masks do not cancel")
    values = np.zeros(count)
    for digit in digits:
        values = values * 2.0**_DIGIT_BITS + digit
    values *= form.unit
    if flags.any():
        values = np.where(flags >= _NAN, np.nan, np.where(flags > 0, np.inf, values))
    values = values.reshape(first.shape)
    if first.kind in ("Added", "Moments"):
        return (Added if first.kind == "Added" else Moments).of_numbers(values)
    return torch.from_numpy(values).to(torch.float64 if first.kind == "float64" else torch.float32)
