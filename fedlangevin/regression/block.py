"""A process's rows as numbers: all of them in a block, and a few thousand at a time in pieces."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_PIECE_ROWS = 2048


class Block(NamedTuple):
    """A process's complete rows as arrays, sorted by site and then by group."""

    matrix: np.ndarray
    outcomes: np.ndarray
    trials: np.ndarray
    offsets: np.ndarray
    times: np.ndarray
    """For survival, each row's start and end; otherwise it has no columns."""
    effects: np.ndarray
    """The columns of the random effects."""
    owners: np.ndarray
    """Each row's site, as an index among all sites."""
    groups: np.ndarray
    """Each row's group at each level, the outermost first; or, for Cox's model, its stratum."""
    people: np.ndarray
    """Whose each row is."""

    def where(self, rows: Any) -> "Block":
        return Block._make(column[rows] for column in self)

    def by_site(self) -> list["Block"]:
        cuts = [0, *np.flatnonzero(np.diff(self.owners)) + 1, len(self.owners)]
        return list(map(self.where, map(slice, cuts, cuts[1:])))

    def group_numbers(self) -> np.ndarray:
        """Number each row's site and its group at each level from 0, as `[rows, 1 + levels]`."""
        keys = np.column_stack([self.owners, self.groups])
        is_new = np.diff(keys, axis=0, prepend=keys[:1]) != 0
        return np.logical_or.accumulate(is_new, 1).cumsum(0)

    def cuts(self) -> list[slice]:
        """Return the slices that cut the rows into pieces, without dividing any group."""
        count = len(self.owners)
        starts = np.arange(0, count, _PIECE_ROWS)
        if self.groups.shape[1] and count:
            outermost = self.group_numbers()[:, 1]
            ends = np.searchsorted(outermost, outermost[starts], "right")
            starts = np.searchsorted(outermost, outermost[starts])
            # A large group is a piece by itself.
            starts = np.union1d(starts, ends[(ends - starts > _PIECE_ROWS / 2) & (ends < count)])
        return list(map(slice, starts, [*starts[1:], count]))


class RowChunk(NamedTuple):
    """Consecutive rows, on the device. A value for each row and point is `[rows, points]`."""

    matrix: Tensor
    y: Tensor
    trials: Tensor
    offsets: Tensor
    effects: Tensor | None
    """The columns of the random effects, or None if they are all intercepts."""
    groups: list[Tensor]
    """Each row's site, then its group at each level, counted from the piece's first."""
    counts: list[int]
    """The number of sites, and then of groups at each level."""
    sites: slice
    """The piece's sites, as a slice of this process's own."""
    own: Any = None
    """What `Family.prepared` has computed for these rows."""

    @classmethod
    def of(cls, block: Block, first_site: int, device: torch.device) -> "RowChunk":
        def on_device(values: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(values)).to(device)

        numbers = block.group_numbers()
        columns = block.matrix, block.outcomes[:, None], block.trials[:, None], block.offsets
        matrix, y, trials, offsets = map(on_device, columns)
        effects = None if (block.effects == 1).all() else on_device(block.effects)
        sites = slice(int(block.owners[0]) - first_site, int(block.owners[-1]) + 1 - first_site)
        groups, counts = list(map(on_device, numbers.T)), (numbers[-1] + 1).tolist()
        return cls(matrix, y, trials, offsets, effects, groups, counts, sites)

    def summed(self, values: Tensor, level: int = 0) -> Tensor:
        """Sum `values` over the rows of each site, or of each group at this level."""
        if self.counts[level] == 1:
            return values.sum(0, keepdim=True)
        total = values.new_zeros(self.counts[level], *values.shape[1:])
        return total.index_add(0, self.groups[level], values)

    def largest(self, values: Tensor, level: int) -> Tensor:
        """Return the largest of `values` among the rows of each group at this level."""
        if self.counts[level] == 1:
            return values.amax(0, keepdim=True)
        places = self.groups[level][:, None].expand_as(values)
        lowest = values.new_full((self.counts[level], values.shape[1]), -torch.inf)
        return lowest.scatter_reduce_(0, places, values, "amax")

    def by_row(self, values: Tensor, level: int = 0) -> Tensor:
        """Give each row its group's value. A single value for all rows is left to broadcast."""
        return values if len(values) == 1 else values.index_select(0, self.groups[level])

    def with_one_row_a_group(self) -> "RowChunk":
        """Return a piece with one row for each innermost group, holding its summed outcomes."""
        first = torch.searchsorted(
            self.groups[-1], torch.arange(self.counts[-1]).to(self.groups[0])
        )
        groups = [numbers[first] for numbers in self.groups]
        return self._replace(y=self.summed(self.y, -1), trials=self.trials[first], groups=groups)
