"""Rounds that send how far each client has moved, in a few bits a number.

What rounding leaves out stays in the client's point, and so goes with a later round: error
feedback (Seide et al., 2014) with no buffer of its own. The server keeps its own remainder.
"""

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from fedlangevin.federation.messages import Message, Quantised, values_of
from fedlangevin.kernels import steps
from fedlangevin.samplers.runtime.federated import LocalChains, ServerState

_BLOCK = 128
SMALL_MODEL = 4096
"""Below this many numbers, a round costs its latency rather than its bytes."""


@dataclass(kw_only=True)
class AnchoredChains(LocalChains):
    """Clients that send their difference from an anchor which the server also knows."""

    anchor: Tensor
    """The starting point plus every change that the server has sent."""

    def send(self, bits: int) -> Message:
        return take_rounded(self.x, self.anchor, bits)

    def receive(self, change: Message) -> None:
        self.x.add_(values_of(change))
        self.anchor = self.anchor + values_of(change)


@dataclass(kw_only=True)
class Centre(ServerState):
    centre: Tensor
    announced: Tensor
    """The server's copy of the clients' anchor."""

    def announce(self, bits: int) -> Message:
        """Return the rounded change from the clients' anchor to the centre, and note it as sent."""
        change = compressed(self.centre - self.announced, bits)
        self.announced = self.announced + values_of(change)
        return change


def take_rounded(x: Tensor, anchor: Tensor | None, bits: int) -> Message:
    """Return x − anchor rounded to `bits` a number, and subtract that from x.

    x is then the anchor plus what the rounding left out.
    """
    anchor = x.new_zeros(1, 1, x.shape[2]) if anchor is None else anchor
    if bits < 32 and steps.supports(x, anchor):
        values, units = steps.send(x, anchor, _levels(bits), _BLOCK)
        return Quantised(values, _levels(bits), units, _BLOCK)
    moved = compressed(x - anchor, bits)
    x.sub_(values_of(moved))
    return moved


def bits_for(setting: int | str, dimension: int) -> int:
    return (32 if dimension < SMALL_MODEL else 4) if setting == "auto" else int(setting)


def compressed(values: Tensor, bits: int) -> Message:
    """Round to the nearest of 2^bits − 1 levels, with a scale for every 128 numbers."""
    if bits == 32:
        return values
    d, levels = values.shape[2], _levels(bits)
    blocks = F.pad(values, (0, -d % _BLOCK)).unflatten(2, (-1, _BLOCK))
    unit = blocks.abs().amax(3, keepdim=True).clamp_(min=1e-30) / levels
    rounded = blocks.div_(unit).round_().mul_(unit).flatten(2)[..., :d]
    return Quantised(rounded, levels, unit[..., 0], _BLOCK)


def _levels(bits: int) -> int:
    return 2 ** (bits - 1) - 1
