"""The covariance of the random effects, as numbers of a draw.

First comes the square root of each effect's spread, whose own log has a tail too long for a
proposal to cover. Then come the partial correlations within each `(terms|group)`, as their atanh.
"""

from itertools import combinations

import torch
from torch import Tensor

from fedlangevin.regression.design import INTERCEPT, Design


class Covariance:
    def __init__(self, design: Design) -> None:
        formula, self._unit = design.formula, design.outcome_scale
        self.names: list[str] = []
        self.groups: list[tuple[str, ...]] = []
        self.blocks: list[range] = []
        """The ranges of effects that are correlated with one another."""
        # A stored design that does not list its effects has only intercepts.
        listed = design.effects or [[INTERCEPT]] * len(formula.effects)
        for effects, names in zip(formula.effects, listed, strict=True):
            own = range(len(self.names), len(self.names) + len(names))
            self.blocks += [own] if effects.is_correlated else [range(e, e + 1) for e in own]
            self.names += names
            self.groups += [effects.group] * len(names)
        self.count = len(self.names)
        self.levels = [1 + formula.groupings.index(group) for group in self.groups]
        """The level of each effect's groups, as a `RowChunk` counts levels."""
        self.of_sites = self.groups.count((design.site,))
        """The number of effects that belong to whole sites. They come first."""
        self.pairs = [pair for block in self.blocks for pair in combinations(block, 2)]
        self.dimension = self.count + len(self.pairs)
        scales = torch.tensor(design.effect_scales or [1.0] * self.count, dtype=torch.float64)
        self.to_original = (1 / scales).diag()
        for first, other in (pair for pair in self.pairs if self.names[pair[0]] == INTERCEPT):
            self.to_original[first, other] = -design.effect_centres[other] / scales[other]

    def start(self) -> Tensor:
        return torch.tensor([0.7] * self.count + [0.0] * len(self.pairs), dtype=torch.float64)

    def root(self, x: Tensor) -> Tensor:
        """Return the covariance's lower triangular root L, `[..., effects, effects]`.

        The effects of the standardised columns are L times standard normals.
        """
        spreads = (x[..., : self.count].square() * self._unit).unbind(-1)
        rows = [[torch.zeros_like(spread)] * self.count for spread in spreads]
        remaining = list(spreads)
        for (column, row), angle in zip(self.pairs, x[..., self.count :].unbind(-1), strict=True):
            rows[row][column] = remaining[row] * angle.tanh()
            remaining[row] = remaining[row] / angle.cosh()
        for index, row_of_root in enumerate(rows):
            row_of_root[index] = remaining[index]
        return torch.stack([torch.stack(entries, -1) for entries in rows], -2)

    def prior(self, x: Tensor, scale: float) -> Tensor:
        """Return the negative log-prior: half-normal spreads, and uniform correlations (LKJ(1))."""
        roots = x[..., : self.count]
        value = ((roots.square() * self._unit / scale).square() / 2 - roots.abs().log()).sum(-1)
        for (column, _), angle in zip(self.pairs, x[..., self.count :].unbind(-1), strict=True):
            later = next(block.stop for block in self.blocks if column in block) - column
            value = value + later * torch.logaddexp(angle, -angle)
        return value

    def is_mirrored(self, x: Tensor) -> Tensor:
        """Return whether a spread's root is at most 0: a mirror image that exact samplers omit."""
        return (x[..., : self.count] <= 0).any(-1)

    def reported(self, x: Tensor) -> dict[str, Tensor]:
        """Return the spreads and the correlations by name, in the columns' own units."""
        if not self.count:
            return {}
        root = self.to_original.to(x) @ self.root(x)
        spreads, found = root.square().sum(-1).sqrt(), {}
        for index, (name, group) in enumerate(zip(self.names, self.groups, strict=True)):
            of = "" if name == INTERCEPT else f"{name}|"
            found[f"sd({of}{':'.join(group)})"] = spreads[..., index]
        for a, b in self.pairs:
            label = f"cor({self.names[a]}, {self.names[b]}|{':'.join(self.groups[a])})"
            products = (root[..., a, :] * root[..., b, :]).sum(-1)
            found[label] = products / (spreads[..., a] * spreads[..., b])
        return found
