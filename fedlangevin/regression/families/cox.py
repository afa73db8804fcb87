"""Cox's partial likelihood, with a baseline for each stratum and Efron's rule for ties."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.families.base import AtRows
from fedlangevin.regression.families.survival import Survival


class RiskSets(NamedTuple):
    """A piece's distinct event times, as a table with a row for each stratum, the latest first.

    Summing along a row then gives who is at risk, in time linear in the rows. The last column
    takes those who are at risk at no such time.
    """

    width: int
    joins: Tensor
    """For each row, the cell of the latest time at which it is at risk."""
    leaves: Tensor | None
    """For each row, the cell of the latest time before it starts. None if no row starts late."""
    events: Tensor
    """The indices of the rows that end in an event."""
    shares: Tensor
    """For each event, the part of the tied events that Efron's rule takes to have gone before."""
    times: Tensor


class Cox(Survival):
    """Cox's model. The intercept cancels, so it keeps its prior and is not reported."""

    name = "cox"

    def prepared(self, block: Block, device: torch.device) -> RiskSets:
        strata, is_event = block.group_numbers()[:, 1], block.outcomes > 0
        distinct, ranks = np.unique(-block.times, return_inverse=True)
        starts, ends = strata * len(distinct) + ranks.reshape(-1, 2).T
        keys, tie, ties = np.unique(ends[is_event], return_inverse=True, return_counts=True)
        firsts = np.searchsorted(keys, np.arange(strata[-1] + 2) * len(distinct))
        width = int(np.diff(firsts).max()) + 1
        joins, leaves = strata * width + np.searchsorted(keys, [ends, starts]) - firsts[strata]
        # An event at time 0 has everyone at risk who was followed from the beginning.
        is_late = block.times[:, 0] > 0
        leaves = np.where(is_late, leaves, strata * width + width - 1)
        order = np.argsort(tie, kind="stable")
        shares = (np.arange(len(tie)) - (ties.cumsum() - ties).repeat(ties)) / ties.repeat(ties)
        events = np.flatnonzero(is_event)[order]
        parts = joins, leaves, events, shares[:, None], block.times[events, 1]
        tensors = [torch.from_numpy(part).to(device) for part in parts]
        return RiskSets(width, tensors[0], tensors[1] if is_late.any() else None, *tensors[2:])

    def at_rows(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> AtRows:
        return AtRows(eta, extras)

    def log_likelihood(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> Tensor:
        terms = self.by_event(piece, eta)
        total = terms.new_zeros(piece.counts[0], terms.shape[1])
        return total.index_add(0, piece.groups[0][piece.own.events], terms)

    def by_event(self, piece: RowChunk, eta: Tensor) -> Tensor:
        """Return each event's term of the log partial likelihood."""
        sets: RiskSets = piece.own
        eta = eta - piece.by_row(piece.largest(eta.detach(), 1), 1)
        risks, cells = eta.exp(), sets.joins[sets.events]
        blank = eta.new_zeros(piece.counts[1] * sets.width, eta.shape[1])
        changes = blank.index_add(0, sets.joins, risks)
        if sets.leaves is not None:
            changes = changes.index_add(0, sets.leaves, -risks)
        at_risk = changes.unflatten(0, (-1, sets.width)).cumsum(1).flatten(0, 1)[cells]
        tied = blank.index_add(0, cells, risks[sets.events])[cells]
        if sets.leaves is not None:  # Rounding may have taken away too much.
            at_risk = at_risk.where(at_risk > tied * (1 - 1e-6), tied)
        return eta[sets.events] - (at_risk - sets.shares * tied).clamp(min=1e-300).log()
