"""Masked sums of rounded vectors, in a few more bits a number than the vectors themselves have.

All sites round each block to the same step, and add their masks modulo a small power of two. The
server takes the steps from the last round's sum of the blocks' squared peaks. What a site's step or
range cannot express, it adds to its next reply.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.config.settings import Record
from fedlangevin.deploy.fixed_point import Masked, masked, unmasked
from fedlangevin.federation.messages import Quantised

_FINER, _HEADROOM = 4, 1.25
"""The range has so many times a message's levels, and spans so many times the expected peak."""
_MOST_GROWTH, _LEAST_STEP = 2.0**30, 1e-4
"""The limit on a squared peak in steps, and on a step as a share of the vector's mean step."""


@dataclass(frozen=True)
class ScaledShare(Record):
    """One site's share of a sum of rounded vectors. Without the others' it is uniformly random."""

    body: Masked
    """The vector: in steps, as packed bits, or in full words where there are no steps yet."""
    peaks: Masked
    levels: int
    block: int


def share_of(
    message: Quantised,
    remainder: Tensor | None,
    steps: Tensor | None,
    sites: int,
    mask: Callable[[int], np.ndarray],
) -> tuple[ScaledShare, Tensor | None]:
    """Return the site's share of the message plus the `remainder`, and the next remainder."""
    assert message.block is not None
    values, block = message.values.sum(1, keepdim=True).cpu(), message.block
    if remainder is not None and remainder.shape == values.shape:
        values = values + remainder
    peaks = F.pad(values, (0, -values.shape[2] % block)).unflatten(2, (-1, block)).abs().amax(3)
    if steps is None or steps.shape != peaks.shape:
        body, squares = masked(values.float(), True, sites, mask), peaks.double().square()
        return ScaledShare(body, masked(squares, False, sites, mask), message.levels, block), None
    limit, each = _limit(message.levels), _spread(steps.cpu(), block, values.shape[2])
    whole = (values / each).round().nan_to_num(0, 0, 0).clamp(-limit, limit)
    words = whole.long().numpy().ravel() + mask(whole.numel())
    body = Masked(_packed(words, _width(limit, sites)), list(values.shape), "steps")
    squares = (
        (peaks / steps.cpu()).square().clamp(max=_MOST_GROWTH).where(peaks.isfinite(), torch.nan)
    )
    share = ScaledShare(body, masked(squares.float(), True, sites, mask), message.levels, block)
    return share, (values - whole * each).nan_to_num(0, 0, 0)


def total_of(shares: Sequence[ScaledShare], steps: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return the sum of the vectors, and the steps for the next one. Raise ValueError if none."""
    first, limit = shares[0], _limit(shares[0].levels)
    peaks = unmasked([share.peaks for share in shares]).clamp(min=0).sqrt()
    if first.body.kind != "steps":
        total = unmasked([share.body for share in shares])
    elif steps is None:
        raise ValueError("the shares are in steps that were not asked for")
    else:
        width, count = _width(limit, len(shares)), int(np.prod(first.body.shape))
        words = sum(_unpacked(share.body.words, width, count) for share in shares)
        whole = (words + 2 ** (width - 1)) % 2**width - 2 ** (width - 1)
        total = torch.from_numpy(whole).view(first.body.shape)
        total, peaks = total * _spread(steps, first.block, total.shape[2]), peaks * steps
    if not peaks.isfinite().all():
        return torch.full_like(total, torch.nan), None
    following = (_HEADROOM * peaks / limit).float()
    return total, following.maximum(_LEAST_STEP * following.mean(2, keepdim=True)).clamp(min=1e-30)


def _limit(levels: int) -> int:
    return _FINER * (levels + 1) - 1


def _width(limit: int, sites: int) -> int:
    """Return the bits in which the sum of the sites' whole numbers cannot wrap round."""
    return (2 * limit * sites).bit_length()


def _spread(steps: Tensor, block: int, width: int) -> Tensor:
    return steps.repeat_interleave(block, 2)[..., :width]


def _packed(words: np.ndarray, width: int) -> np.ndarray:
    as_bytes = words.astype("<u8")[:, None].view(np.uint8)
    return np.packbits(np.unpackbits(as_bytes, 1, width, "little"))


def _unpacked(packed: np.ndarray, width: int, count: int) -> np.ndarray:
    if len(packed) != -(-count * width // 8):
        raise ValueError("the shares differ in form")
    return np.unpackbits(packed, count=count * width).reshape(count, width) @ (
        1 << np.arange(width)
    )
