"""The metric of Shampoo and SOAP (Gupta et al., 2018; Vyas et al., 2024).

A weight is a matrix W, `[out, in·k·k]`, and a vector is one column. With G its gradient:

    A, B = running means of G Gᵀ and Gᵀ G, whose eigenvectors are Q and R
    S = running mean of (Qᵀ G R)², entry by entry
    P[M] = Q (p ⊙ (Qᵀ M R)) Rᵀ, for a positive p that is made from S
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fedlangevin.devices import product

PerChain = float | Tensor
"""A setting: one number, or a column `[chains, 1]`."""
_MEMORY = 0.02
"""The weight of the latest gradient in the running means."""
_REFRESH_EVERY = 10
_TILES = (-4, -3, -2, -1)
_DAMPING = 0.3
"""δ. Without it, the weights of dead units get so much noise that a network collapses."""
_WIDEST_WHOLE, _WIDEST_WHOLE_VECTOR, _WIDEST_IN_BLOCKS = 1024, 256, 8192
_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 512


def block_size(side: int, other_side: int) -> int:
    """Return how many of a side's rows share one factor. At 1 the metric is diagonal there."""
    if side <= (_WIDEST_WHOLE if other_side > 1 else _WIDEST_WHOLE_VECTOR):
        return side
    if side > _WIDEST_IN_BLOCKS:
        return 1
    # No wider than the other side, so that the factor is no larger than the weight.
    largest = min(_LARGEST_BLOCK, max(other_side, _SMALLEST_BLOCK))
    return next((n for n in range(largest, _SMALLEST_BLOCK - 1, -1) if side % n == 0), 1)


def matrix_shape(shape: Sequence[int]) -> tuple[int, int]:
    """Return the rows and columns of a weight as a matrix, ignoring sizes of 1."""
    rows, *others = [size for size in shape if size != 1] or [1]
    return rows, math.prod(others)


def numbers_held(shape: Sequence[int]) -> int:
    """Count the numbers in one chain's metric for this weight: S, p, A, B, Q, R and the prior."""
    rows, columns = matrix_shape(shape)
    factors = rows * block_size(rows, columns) + columns * block_size(columns, rows)
    return 3 * rows * columns + 2 * factors


class KroneckerMetric:
    """A view of `state`, which holds only tensors, so that an optimizer's `state_dict` has it.

    Matrices are cut into tiles, `[chains, blocks of rows, blocks of columns, rows, columns]`.
    """

    def __init__(
        self, shape: Sequence[int], state: dict[str, Tensor], is_diagonal: bool = False
    ) -> None:
        self.state = state
        rows, columns = matrix_shape(shape)
        height, width = block_size(rows, columns), block_size(columns, rows)
        if is_diagonal:
            height = width = 1
        self._has_left, self._has_right = height > 1, width > 1
        height, width = height if height > 1 else rows, width if width > 1 else columns
        self._tiling = rows // height, height, columns // width, width

    def tiles(self, flat: Tensor) -> Tensor:
        """Cut `[..., chains, numbers]` into tiles."""
        return flat.unflatten(-1, self._tiling).transpose(-3, -2)

    def rotated(self, tiles: Tensor) -> Tensor:
        """Return Qᵀ M R, the tiles M in the metric's eigenvectors."""
        tiles = self.state["Q"].mT @ tiles if self._has_left else tiles
        return tiles @ self.state["R"] if self._has_right else tiles

    def unrotated(self, tiles: Tensor) -> Tensor:
        """Return Q M Rᵀ, as `[..., chains, numbers]`."""
        tiles = self.state["Q"] @ tiles if self._has_left else tiles
        tiles = tiles @ self.state["R"].mT if self._has_right else tiles
        return tiles.transpose(-3, -2).flatten(-4)

    def learn(self, gradient: Tensor, step: int) -> Tensor:
        """Take in the tiles of the gradient of a step, counted from 1. Returns them rotated."""
        weight = max(_MEMORY, 1 / step)
        # The first eigenvectors come from few gradients, so they are soon replaced.
        is_due = step % _REFRESH_EVERY == 0 or step in (1, 2, 4, 7)
        if self._has_left:
            self._average("A", _summed(product(gradient, gradient.mT), 2), weight)
            if is_due and (overlap := self._refresh("A", "Q")) is not None:
                self.state["S"] = overlap @ self.state["S"]
        if self._has_right:
            self._average("B", _summed(product(gradient.mT, gradient), 1), weight)
            if is_due and (overlap := self._refresh("B", "R")) is not None:
                self.state["S"] = self.state["S"] @ overlap.mT
        rotated = self.rotated(gradient)
        self._average("S", rotated.square(), weight)
        return rotated

    def set_preconditioner(self, multiplier: float, temperature: PerChain) -> None:
        """Set p = `multiplier`/(√S + δ mean √S + √T)."""
        root = self.state["S"].sqrt()
        # √T is the gradient of a weight whose spread is 1. It bounds the noise of an unused weight.
        floor = _DAMPING * root.mean(_TILES, keepdim=True) + (by_tile(temperature) ** 0.5 + 1e-12)
        self._inverse = root.add_(floor).div_(multiplier)
        self.state["p"] = self._inverse.reciprocal()

    def limit_heat(
        self, heat: float, temperature: PerChain, lr: PerChain, slack: float, has_decay: bool
    ) -> None:
        """Make the p just set so small that the gradients' noise adds at most `heat` times T.

        A `slack` of 1 lifts that limit. A decay's prior keeps the precision that it had without it.
        """
        # Noise of variance S adds lr·p·S/2 to the temperature.
        cooling = self.state["S"] * (by_tile(lr) / (2 * heat * by_tile(temperature)))
        p = (self._inverse + cooling).reciprocal_()
        self.state["p"] = p.lerp_(self.state["p"], slack) if slack else p
        if has_decay:
            self.state["precision"] = self._inverse

    def clip_gradient(self, gradient: Tensor) -> Tensor:
        """Cut a gradient to ten times the usual length, since S would long remember a wild one."""
        if "S" not in self.state:
            return gradient
        usual = self.state["S"].sum(_TILES, keepdim=True)
        return _cut(gradient, gradient, torch.where(usual > 0, 100 * usual, math.inf))

    def clip_kick(self, rotated: Tensor) -> Tensor:
        """Cut a rotated gradient so that P times it is at most about twice the usual length.

        A frozen P cannot answer a sharper region. The bound's second term allows for the few
        directions that may hold most of a kick.
        """
        if "bound" not in self.state:
            self.set_bound()
        return _cut(rotated, rotated * self.state["p"], self.state["bound"])

    def set_bound(self) -> None:
        usual = self.state["p"].square() * self.state["S"]
        largest = usual.amax(_TILES, keepdim=True)
        self.state["bound"] = 4 * usual.sum(_TILES, keepdim=True) + 50 * largest

    def kinetic_energy(self, velocity: Tensor) -> Tensor:
        """Return each chain's mean of v²/p, in the metric's eigenvectors."""
        return (self.rotated(self.tiles(velocity)).square() / self.state["p"]).mean(_TILES)

    def _average(self, name: str, latest: Tensor, weight: float) -> None:
        if name in self.state:
            self.state[name].lerp_(latest, weight)
        else:
            self.state[name] = latest

    def _refresh(self, factor: str, basis: str) -> Tensor | None:
        """Renew a basis. Returns its squared overlaps with the old one, which carry S over."""
        old, self.state[basis] = self.state.get(basis), _eigenvectors(self.state[factor])
        return None if old is None else (self.state[basis].mT @ old).square_()


def _summed(products: Tensor, dim: int) -> Tensor:
    return products if products.shape[dim] == 1 else products.sum(dim, keepdim=True)


def _eigenvectors(factor: Tensor) -> Tensor:
    # Other devices have no decomposition of their own.
    matrix = factor if factor.device.type == "cuda" else factor.cpu()
    size = matrix.diagonal(0, -2, -1).mean(-1)[..., None, None]
    # A diverged chain must reach the run's own check, and not fail here.
    matrix = (matrix / size).nan_to_num_(0, 0, 0)
    # Unequal offsets decide the directions that no gradient has met, so that rounding does not.
    offsets = torch.linspace(1e-4, 1e-3, matrix.shape[-1], dtype=size.dtype, device=size.device)
    matrix.diagonal(0, -2, -1).add_(offsets)
    return torch.linalg.eigh(matrix).eigenvectors.contiguous().to(factor.device)


def by_entry(values: Sequence[float], shapes: Sequence[Sequence[int]], like: Tensor) -> Tensor:
    """Spread one value for each tensor over the entries of the flat vector."""
    sizes = torch.tensor(list(map(math.prod, shapes)))
    return torch.tensor(values, dtype=like.dtype).repeat_interleave(sizes).to(like.device)


def by_tile(setting: PerChain) -> PerChain:
    """Return a setting in a shape that broadcasts over tiles."""
    return setting[..., None, None, None] if isinstance(setting, Tensor) else setting


def _cut(values: Tensor, measured: Tensor, squared_bound: Tensor) -> Tensor:
    squared = measured.square().sum(_TILES, keepdim=True)
    return values * torch.where(squared > squared_bound, (squared_bound / squared).sqrt(), 1)
