"""Orthogonalised steps, as in Muon (Jordan et al., 2024)."""

from collections.abc import Sequence

from torch import Tensor

from fedlangevin.optim.stacks import by_size

_COEFFICIENTS, _STEPS = (3.4445, -4.7750, 2.0315), 4


def orthogonalised(batches: Sequence[Tensor]) -> list[Tensor]:
    """Return batches of `[count, rows, columns]` matrices with their singular values near 1.

    Each Newton–Schulz step is M ← (a + bA + cA²) M with A = M Mᵀ. The steps are gathered in the
    small matrix A, so that a wide M is multiplied only twice. A tall M is treated as Mᵀ.
    """
    squares = [M.mT.bmm(M) if _is_tall(M) else M.bmm(M.mT) for M in batches]
    products = by_size(_product_of_steps, squares)
    return [
        M.bmm(product.mT) if _is_tall(M) else product.bmm(M)
        for M, product in zip(batches, products, strict=True)
    ]


def _is_tall(matrices: Tensor) -> bool:
    return matrices.shape[1] > matrices.shape[2]


def _product_of_steps(A: Tensor) -> Tensor:
    a, b, c = _COEFFICIENTS
    squared_norm = A.diagonal(0, 1, 2).sum(1).view(-1, 1, 1) + 1e-30
    A /= squared_norm
    product = squared_norm.rsqrt()
    for step in range(_STEPS):
        factor = A.baddbmm(A, A, beta=b, alpha=c)
        factor.diagonal(0, 1, 2).add_(a)
        product = factor.bmm(product) if step else factor * product
        if step + 1 < _STEPS:
            A = factor.bmm(A).bmm(factor)
    return product
