"""The two sides of a weight's metric: how they are cut into blocks, and their eigenvectors."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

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


class Tiling(NamedTuple):
    """A weight as a matrix, and the sizes of the blocks on its two sides.

    Its methods take a stack of such weights. A side's factors and bases are a batch of square
    matrices, one for each chain, weight and block, in that order.
    """

    rows: int
    columns: int
    height: int
    width: int

    @classmethod
    def of(cls, shape: Sequence[int], is_diagonal: bool) -> "Tiling":
        rows, columns = matrix_shape(shape)
        if is_diagonal:
            return cls(rows * columns, 1, 1, 1)
        return cls(rows, columns, block_size(rows, columns), block_size(columns, rows))

    def blocks_of_rows(self, matrices: Tensor) -> Tensor:
        """Return `[blocks, height, all else]`."""
        return matrices.reshape(-1, self.height, matrices.shape[2])

    def blocks_of_columns(self, matrices: Tensor) -> Tensor:
        """Return `[blocks, all else, width]`."""
        count, blocks = matrices.shape[0], self.columns // self.width
        if blocks > 1:
            matrices = matrices.reshape(count, -1, blocks, self.width).transpose(1, 2)
        return matrices.reshape(count * blocks, -1, self.width)

    def matrices(self, stack: Tensor) -> Tensor:
        """Turn `[chains, clients, numbers]` into `[chains · weights, rows, clients · columns]`.

        The clients lie within each matrix, so that a basis need not be copied for each of them.
        """
        chains, clients, _ = stack.shape
        if clients > 1:
            stack = stack.view(chains, clients, -1, self.columns).transpose(1, 2)
        return stack.reshape(-1, self.rows, clients * self.columns)

    def multiplied(
        self, matrices: Tensor, left: Tensor | None, right: Tensor | None, chains: int
    ) -> Tensor:
        """Return left · M · right for each of the `matrices`, as `[chains, clients, numbers]`."""
        count, clients = matrices.shape[0], matrices.shape[2] // self.columns
        if left is not None:
            matrices = left.bmm(self.blocks_of_rows(matrices)).view(matrices.shape)
        if right is not None:
            matrices = self.blocks_of_columns(matrices).bmm(right)
            if self.width < self.columns:
                matrices = matrices.view(count, -1, *matrices.shape[1:]).transpose(1, 2)
        if clients > 1:
            matrices = matrices.reshape(chains, -1, clients, self.columns).transpose(1, 2)
        return matrices.reshape(chains, clients, -1)


def eigenvectors(factors: Tensor) -> Tensor:
    """Return the eigenvectors of a batch of factors. On a GPU this waits for the device."""
    # Other devices have no decomposition of their own.
    matrices = factors if factors.device.type == "cuda" else factors.cpu()
    size = matrices.diagonal(0, -2, -1).mean(-1)[..., None, None]
    # A diverged chain must reach the run's own check, and not fail here.
    matrices = (matrices / size).nan_to_num_(0, 0, 0)
    # Unequal offsets decide the directions that no gradient has met, so that rounding does not.
    offsets = torch.linspace(1e-4, 1e-3, matrices.shape[-1], dtype=size.dtype, device=size.device)
    matrices.diagonal(0, -2, -1).add_(offsets)
    # cuSOLVER may not converge on close eigenvalues. It then raises an error, or returns NaN.
    with suppress(torch.linalg.LinAlgError):
        if (vectors := torch.linalg.eigh(matrices).eigenvectors).sum().isfinite():
            return vectors.to(factors.device)
    vectors = torch.linalg.eigh(matrices.cpu().double()).eigenvectors
    return vectors.to(factors.dtype).to(factors.device)
