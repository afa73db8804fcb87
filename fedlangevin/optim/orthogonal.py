"""Orthogonalised steps, as in Muon (Jordan et al., 2024)."""

from torch import Tensor

_COEFFICIENTS, _STEPS = (3.4445, -4.7750, 2.0315), 4


def orthogonalised(matrices: Tensor) -> Tensor:
    """Return `[count, rows, columns]` matrices with their singular values moved to about 1.

    Each Newton–Schulz step is M ← (a + bA + cA²) M with A = M Mᵀ. The steps are gathered in the
    small matrix A, so that a wide M is multiplied only twice.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    (a, b, c), A = _COEFFICIENTS, matrices @ matrices.mT
    squared_norm = A.diagonal(0, 1, 2).sum(1)[:, None, None] + 1e-30
    A /= squared_norm
    product = squared_norm.rsqrt()
    for step in range(_STEPS):
        factor = A.baddbmm(A, A, beta=b, alpha=c)
        factor.diagonal(0, 1, 2).add_(a)
        product = factor @ product if step else factor * product
        if step + 1 < _STEPS:
            A = factor @ A @ factor
    return product @ matrices
