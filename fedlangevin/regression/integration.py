"""Random effects, integrated out by nested Gauss–Hermite quadrature about their joint mode.

The effects are L·z for standard normals z. They are taken one at a time, the outermost first. Each
has groups inside those of the one before it, or the same groups, so slopes and nested groups are
one case. Values for each group and point are `[groups, points]`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from fedlangevin.regression.block import RowChunk
from fedlangevin.regression.families import Family

_MODE_STEPS, _BOLD_STEPS, _METROPOLIS_STEPS = 60, 8, 8
MOST_EFFECTS, MOST_NORMAL_EFFECTS = 3, 8


def usual_nodes(family: Family, levels: Sequence[int]) -> list[int]:
    """Return the default number of quadrature nodes for each effect.

    One node is exact for a normal outcome, and small inner groups need more than outer ones.
    """
    if family.is_measurement or len(levels) < 2:
        return [1 if family.is_measurement else 9] * len(levels)
    return [5] * (len(levels) - 1) + [7 if len(levels) == 2 and levels[0] != levels[1] else 5]


@cache
def normal_rule(nodes: int) -> list[tuple[float, float]]:
    """Return the Gauss–Hermite points and weights for a mean over the standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return list(zip(points.tolist(), (weights / weights.sum()).tolist(), strict=True))


class Integral:
    """The integral of a piece's likelihood over its random effects.

    `loadings[e]` is what a unit of z_e adds to each row's η, and `levels[e]` is the level of that
    effect's groups.
    """

    def __init__(
        self,
        family: Family,
        piece: RowChunk,
        eta: Tensor,
        extras: Tensor,
        loadings: list[Tensor],
        levels: Sequence[int],
    ) -> None:
        self._family, self._piece, self._eta, self._extras = family, piece, eta, extras
        self._loadings, self._levels = loadings, levels
        self._parents = list(map(self._parents_of, range(len(levels))))
        z = [eta.new_zeros(piece.counts[level], eta.shape[1]) for level in levels]
        if family.is_measurement:  # One step is exact, and autograd must follow it.
            self._modes, _ = self._newton_step(z)
        else:
            self._find_modes(z)

    def log_value(self, nodes: Sequence[int]) -> Tensor:
        """Return the log of each site's integral at each point, as `[sites, points]`."""
        return self._from(0, self._eta, [], nodes)

    def draw(self, count: int, nodes: Sequence[int], random: Callable[..., Tensor]) -> Tensor:
        """Draw z for the first `count` effects, the sites' own, as `[sites, points, count]`.

        This uses independence Metropolis from the normal approximation. `random(step, effect)`
        gives standard normals `[sites, points]`.
        """
        for step in range(_METROPOLIS_STEPS):
            eta, offsets, proposed, weight = self._eta, list[Tensor](), [], torch.zeros(())
            for e in range(count):
                normal = random(2 * step, e)
                offsets.append(self._centre(e, offsets) + 1.2 * self._widths[e] * normal)
                proposed.append(z := self._modes[e] + offsets[-1])
                eta, weight = eta + self._shift(e, z), weight + (normal.square() - z.square()) / 2
            weight, offered = weight + self._from(count, eta, offsets, nodes), torch.stack(proposed)
            if not step:
                chosen, current = offered, weight
            accept = torch.special.log_ndtr(random(2 * step + 1, 0)) < weight - current
            chosen, current = offered.where(accept, chosen), weight.where(accept, current)
        return chosen.permute(1, 2, 0)

    def _from(self, e: int, eta: Tensor, offsets: list[Tensor], nodes: Sequence[int]) -> Tensor:
        """Return the log-integral over effect e and later ones, by group of the effect before.

        `offsets` say how far the earlier effects are from their modes.
        """
        piece = self._piece
        if e == len(self._levels):
            rows = self._family.log_density(eta, piece.y, piece.trials, self._extras)
            return piece.summed(rows, self._levels[-1])
        offsets = [self._down(offset, e) for offset in offsets]
        centre, at_nodes = self._centre(e, offsets), []
        for node, weight in normal_rule(nodes[e]):
            z = self._modes[e] + (offset := centre + self._widths[e] * node)
            inner = self._from(e + 1, eta + self._shift(e, z), [*offsets, offset], nodes)
            constant = node**2 / 2 + math.log(weight * math.sqrt(2 * math.pi))
            at_nodes.append(inner - z.square() / 2 + constant)
        return self._up(torch.stack(at_nodes).logsumexp(0) + self._widths[e].log(), e)

    @torch.no_grad()
    def _find_modes(self, z: list[Tensor]) -> None:
        """Find the modes by Newton's method, moving no η far. Later steps are damped to be safe."""
        for count in range(_MODE_STEPS):
            steps, decrement = self._newton_step(z)
            # Each group and point stops by itself, so that no value depends on the other points.
            if not (is_far := decrement > 0.01).any():
                break
            shifts = sum(map(self._shift, range(len(z)), steps), torch.zeros_like(self._eta))
            move = self._piece.largest(shifts.abs(), self._levels[0]).clamp(min=1e-12)
            share = (2 / move).clamp(max=1) if count < _BOLD_STEPS else move.log1p() / move
            share = share.where(is_far, 0)
            for e, step in enumerate(steps):
                share = self._down(share, e) if e else share
                z[e] = z[e] + share * step
        self._modes = [value + step for value, step in zip(z, steps, strict=True)]

    def _newton_step(self, z: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Return Newton's steps and decrement, by elimination from the innermost effect.

        This also stores the normal approximation at `z`: given the earlier effects' offsets, effect
        e's offset has the mean `_centre` and the standard deviation `_widths[e]`.
        """
        piece, count, loadings = self._piece, len(z), self._loadings
        eta = sum(map(self._shift, range(count), z), self._eta)
        slope, curvature = self._family.slopes(eta, piece.y, piece.trials, self._extras)
        sums = [piece.summed(values, self._levels[-1]) for values in (slope, curvature)]

        def summed(which: int, loading: Tensor) -> Tensor:
            if len(loading) == 1:
                return loading * sums[which]
            return piece.summed((slope, curvature)[which] * loading, self._levels[-1])

        gradient = [summed(0, loading) for loading in loadings]
        hessian = [[summed(1, a * b) for b in loadings[: e + 1]] for e, a in enumerate(loadings)]
        self._widths, self._couplings = list[Tensor](), list[list[Tensor]]()
        steps, decrement = list[Tensor](), torch.zeros(())
        for e in reversed(range(count)):
            own, pivot = gradient[e] - z[e], hessian[e][e] + 1
            steps.insert(0, own / pivot)
            self._widths.insert(0, pivot.rsqrt())
            self._couplings.insert(0, couplings := [entry / pivot for entry in hessian[e][:e]])
            decrement = decrement + own * steps[0]
            for f, coupling in enumerate(couplings):
                gradient[f] = self._up(gradient[f] - coupling * own, e)
                pairs = zip(hessian[f], hessian[e], strict=False)
                hessian[f] = [self._up(entry - coupling * with_e, e) for entry, with_e in pairs]
            decrement = self._up(decrement, e) if e else decrement
        earlier: list[Tensor] = []
        for e in range(count):
            earlier = [self._down(step, e) for step in earlier]
            steps[e] = steps[e] + self._centre(e, earlier)
            earlier.append(steps[e])
        return steps, decrement

    def _centre(self, e: int, offsets: list[Tensor]) -> Tensor | int:
        return -sum(a * b for a, b in zip(self._couplings[e], offsets, strict=True))

    def _shift(self, e: int, z: Tensor) -> Tensor:
        """Return what z_e adds to each row's η."""
        if len(loading := self._loadings[e]) == 1:
            return self._piece.by_row(loading * z, self._levels[e])
        return loading * self._piece.by_row(z, self._levels[e])

    def _parents_of(self, e: int) -> Tensor | None:
        """Return, for each group of effect e, its group in the effect before, or its site.

        Return None if the two have the same groups.
        """
        piece, inner, outer = self._piece, self._levels[e], self._outer_level(e)
        if piece.counts[inner] == piece.counts[outer]:
            return None
        parents = piece.groups[0].new_zeros(piece.counts[inner])
        return parents.scatter_(0, piece.groups[inner], piece.groups[outer])

    def _outer_level(self, e: int) -> int:
        return self._levels[e - 1] if e else 0

    def _up(self, values: Tensor, e: int) -> Tensor:
        """Sum values of effect e's groups into their parent groups."""
        if (parents := self._parents[e]) is None:
            return values
        total = values.new_zeros(self._piece.counts[self._outer_level(e)], values.shape[1])
        return total.index_add(0, parents, values)

    def _down(self, values: Tensor, e: int) -> Tensor:
        """Give each of effect e's groups the value of its parent group."""
        return values if (parents := self._parents[e]) is None else values.index_select(0, parents)
