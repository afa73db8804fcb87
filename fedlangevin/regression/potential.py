"""A regression's potential, in float64, with its random effects integrated out.

A group's effects appear in its own site's U^i alone, so the site takes the integral, and the
server samples only what all sites share.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.potentials.base import Estimate, FlatPrior, Potential
from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.coordinates import Coordinates
from fedlangevin.regression.families.base import AtRows
from fedlangevin.regression.integration import Integral, usual_nodes


class RegressionPotential(Potential):
    """The potential of a process's sites. Its gradients are exact, so it has no mini-batches."""

    prior, dtype = FlatPrior(0.0), torch.float64

    def __init__(
        self,
        coordinates: Coordinates,
        block: Block,
        sizes: tuple[int, ...],
        prior: Callable[[Tensor], Tensor],
        device: torch.device,
    ) -> None:
        self.coordinates, self.family, self._prior = coordinates, coordinates.family, prior
        self.sizes, self.block, self.device = sizes, block, device
        self.local = range(block.owners[0], block.owners[-1] + 1) if len(block.owners) else range(0)
        self.dimension, self.covariance = coordinates.dimension, coordinates.covariance
        self.statistics = torch.zeros(1, 0, dtype=self.dtype, device=device)
        self.nodes = usual_nodes(self.family, self.covariance.levels)
        block, self.pieces = self.family.compressed(block) if self.local else block, []
        for rows in map(block.where, block.cuts() if self.local else ()):
            piece = RowChunk.of(rows, self.local.start, device)
            self.pieces.append(piece._replace(own=self.family.prepared(rows, device)))

    def terms(self) -> Iterator[tuple[int, Callable[[Tensor], Tensor]]]:
        share = len(self.local) / self.clients
        yield 1, lambda x: self._prior_inside(x) * share
        for piece in self.pieces:
            # Autograd keeps every node's values, so many nodes count as more rows.
            yield len(piece.y) * max(1, math.prod(self.nodes) // 25), partial(self._loss, piece)

    def value(self, x: Tensor) -> Tensor:
        total = self._prior(x).expand(-1, len(self.local)) / self.clients
        for piece in self.pieces:
            points = x[:, 0] if x.shape[1] == 1 else x[:, piece.sites].transpose(0, 1)
            gaps = piece.sites.start, len(self.local) - piece.sites.stop
            total = total - torch.nn.functional.pad(self.log_likelihood(piece, points).T, gaps)
        return total[..., None]

    def full_gradient(self, x: Tensor, seed: int | None = None) -> Tensor:
        with torch.enable_grad():
            points = x.detach().expand(-1, len(self.local), -1).clone().requires_grad_()
            return torch.autograd.grad(self.value(points).sum(), points)[0]

    def estimate(self, x: Tensor, batch: Tensor | None) -> Estimate:
        gradient = self.full_gradient(x)
        return Estimate(
            gradient if batch is None else gradient[torch.arange(len(x)), batch, None], None
        )

    def batches(self, seed: int, chains: int, size: int) -> Callable[..., Tensor | None]:
        return lambda iteration, clients=None: clients

    def data(self) -> list[Tensor]:
        return [torch.from_numpy(column).to(self.device) for column in self.block[:4]]

    def pooled(self, blocks: Sequence[list[Tensor]] = ()) -> Potential:
        raise InputError("A regression over sites is never pooled: use a federated sampler.")

    def log_likelihood(self, piece: RowChunk, x: Tensor, more_nodes: int = 0) -> Tensor:
        """Return each site's log-likelihood on this piece, as `[sites, points]`.

        `x` is `[points, d]`, or `[sites, points, d]` if each site has its own points.
        """
        at_rows = self._at_rows(piece, x)
        if self.covariance.count:
            integral, total = self._integral(piece, at_rows, x)
            total = total + integral.log_value([count + more_nodes for count in self.nodes])
        else:
            total = self.family.log_likelihood(piece, at_rows.eta, at_rows.extras)
        return total if at_rows.rest is None else total + piece.summed(at_rows.rest)

    def draw_effects(self, piece: RowChunk, x: Tensor, random: Callable[..., Tensor]) -> Tensor:
        """Draw the sites' own effects of the standardised columns, `[sites, points, effects]`."""
        count = self.covariance.of_sites
        z = self._integral(piece, self._at_rows(piece, x), x)[0].draw(count, self.nodes, random)
        return (self.coordinates.root(x)[:, :count, :count] @ z[..., None])[..., 0]

    def _loss(self, piece: RowChunk, x: Tensor) -> Tensor:
        if not piece.groups[1:]:  # Without groups, the rows' sites do not matter to the total.
            piece = piece._replace(counts=[1])
        return -self.log_likelihood(piece, x).sum(0)

    def _prior_inside(self, x: Tensor) -> Tensor:
        """Return U^0, made infinite where the root of a spread is not positive."""
        return self._prior(x) + torch.where(self.coordinates.is_mirrored(x), torch.inf, 0)

    def _at_rows(self, piece: RowChunk, x: Tensor) -> AtRows:
        of_rows = x[piece.groups[0]] if x.ndim == 3 else x
        eta = self.coordinates.predictor(piece.matrix, piece.offsets, of_rows)
        extras = self.coordinates.extras(of_rows if x.ndim == 3 else x[None])
        return self.family.at_rows(piece, eta, extras)

    def _integral(self, piece: RowChunk, at_rows: AtRows, x: Tensor) -> tuple[Integral, Tensor]:
        """Return the random effects' integral, and each site's log-likelihood outside it."""
        eta, outside = at_rows.eta, at_rows.eta.new_zeros(())
        if self.family.is_log_linear and piece.effects is None:
            before = piece.summed(piece.y * eta)
            eta = piece.summed(eta.exp(), -1).clamp(min=1e-300).log()
            piece = piece.with_one_row_a_group()
            outside = before - piece.summed(piece.y * eta)
        root = piece.by_row(self.coordinates.root(x if x.ndim == 3 else x[None]))
        if piece.effects is None:
            loadings = root.sum(-2).unbind(-1)
        elif len(root) == 1:
            loadings = (piece.effects @ root[0].permute(2, 1, 0)).unbind(0)
        else:
            loadings = torch.einsum("nk,npke->enp", piece.effects, root).unbind(0)
        levels = self.covariance.levels
        return Integral(self.family, piece, eta, at_rows.extras, list(loadings), levels), outside
