"""How far one client's last layer lies from the global one, learned from that client's examples.

The layer's change has the prior N(0, s²) on its weights, for centred features of unit mean square
length, and N(0, s_b²) on its biases. For each pair of scales on a grid, Newton's method finds the
mode of the change in the client's outputs, and Laplace's approximation gives the evidence.

Label shift is treated apart, since every label tells of it, and not only the doubtful ones.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

_SCALES = torch.tensor([0, *(2.0**power for power in range(-1, 7))], dtype=torch.float64)
_WEIGHTS_PRIOR, _BIASES_PRIOR = (0.2, 16.0), (0.8, 1.0)
"""For each scale: the probability that it is 0, and otherwise the scale of its half-Cauchy law."""
_CONCENTRATIONS = torch.tensor([*(2.0**power for power in range(-3, 5)), 1e7], dtype=torch.float64)
"""The Dirichlet concentrations tried for a client's label shares. The last stands for no shift."""
_MOST_DIRECTIONS, _MOST_STEPS = 128, 30
AT_ONCE = 2**20
"""The most numbers in one array of a pass that goes in chunks."""

LogDensity = Callable[[Tensor], Tensor]
"""A function from a shift of the outputs, `[examples, outputs]`, to each target's log-density."""
Curvature = Callable[[Tensor], Tensor]
"""A function from such a shift to minus the log-density's second derivative in each entry."""


class Mode(NamedTuple):
    weight_scale: float
    bias_scale: float
    terms: Callable[[], tuple[Tensor, Tensor]]
    """Gives the curvature and the right side of a Newton step, which are too large to keep."""
    log_evidence: float
    """The log-evidence of this pair of scales, plus their log-prior."""


def normalised(features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the features centred and scaled to unit mean square length, the centre and scale."""
    centre = features.mean(0)
    length = (features - centre).square().sum(1).mean().sqrt()
    # The features are all the same.
    length = length.where(length > 1e-6 * centre.norm(), torch.inf)
    return (features - centre) / length, centre, length


def directions(features: Tensor) -> tuple[Tensor, Tensor]:
    """Return the features' coordinates along their main directions, and those directions."""
    left, sizes, right = torch.linalg.svd(features, full_matrices=False)
    return (left * sizes)[:, :_MOST_DIRECTIONS], right[:_MOST_DIRECTIONS]


def modes(
    features: Tensor, log_density: LogDensity, curvature: Curvature, outputs: int
) -> list[Mode]:
    """Return the mode for each pair of scales that the evidence does not rule out at once."""
    columns, found = directions(features)[0], list[Mode]()

    @lru_cache(max(1, AT_ONCE // (len(columns) * outputs)))
    def terms(weight_scale: float, bias_scale: float, z: Tensor) -> tuple[Tensor, Tensor]:
        shift = _design(columns, weight_scale, bias_scale) @ z
        bend = curvature(shift)
        return bend, bend * shift + with_slope(log_density, shift)[1]

    for weight_scale, of_weights in zip(_SCALES.tolist(), _log_prior(*_WEIGHTS_PRIOR), strict=True):
        row = list[Mode]()
        for bias_scale, of_biases in zip(_SCALES.tolist(), _log_prior(*_BIASES_PRIOR), strict=True):
            design = _design(columns, weight_scale, bias_scale)
            z, evidence = _mode(design, log_density, curvature, outputs)
            its_terms = partial(terms, weight_scale, bias_scale, z)
            row.append(Mode(weight_scale, bias_scale, its_terms, evidence + of_weights + of_biases))
            if _is_falling([mode.log_evidence for mode in row], found):
                break
        found += row
        best = [
            max(m.log_evidence for m in found if m.weight_scale == s)
            for s in _SCALES
            if s <= weight_scale
        ]
        if _is_falling(best, found):
            break
    return found


def _log_prior(of_zero: float, usual: float) -> list[float]:
    weights = _SCALES / (1 + (_SCALES / usual).square())
    return torch.where(_SCALES > 0, (1 - of_zero) * weights / weights.sum(), of_zero).log().tolist()


def label_shift(labels: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of each class's share at the client over its `usual` share.

    The second result is the same for each example, from the other examples' labels alone. The prior
    is that the shares are the usual ones with probability 0.9, and otherwise Dirichlet about them.
    """
    own = torch.nn.functional.one_hot(labels, len(usual)).double()
    counts, strengths = own.sum(0), len(usual) * _CONCENTRATIONS[:, None]
    pseudo = strengths * usual
    evidence = (torch.lgamma(pseudo + counts) - torch.lgamma(pseudo)).sum(1)
    evidence += (torch.lgamma(strengths) - torch.lgamma(strengths + len(own)))[:, 0]
    evidence[-1] += math.log(9 * (len(evidence) - 1))
    weights = evidence.softmax(0)
    shares = weights @ ((counts + pseudo) / (len(own) + strengths))
    each = weights / (len(own) - 1 + strengths[:, 0])
    without_own = each @ (counts + pseudo) - each.sum() * own
    return (shares / usual).log(), (without_own / usual).log()


def _is_falling(evidences: list[float], others: list[Mode]) -> bool:
    """Whether the evidence is falling and far below the best, so larger scales can be skipped."""
    best = max([*evidences, *(mode.log_evidence for mode in others)])
    return len(evidences) > 2 and evidences[-1] < min(evidences[-2], best - 6)


def change(features: Tensor, mode: Mode) -> tuple[Tensor, Tensor]:
    """Return the change of one draw's weights and biases: a Newton step on its own features."""
    scaled, centre, length = normalised(features)
    columns, axes = directions(scaled)
    design = _design(columns, mode.weight_scale, mode.bias_scale)
    curvature, pull = mode.terms()
    z = _solved(design, curvature, design.T @ pull)[0]
    weight = mode.weight_scale * z[1:].T @ axes[: len(z) - 1] / length
    return weight, mode.bias_scale * z[0] - weight @ centre


def _design(columns: Tensor, weight_scale: float, bias_scale: float) -> Tensor:
    """Return the matrix that maps standard normals to the shift of one output."""
    constant = columns.new_full((len(columns), 1), bias_scale)
    return torch.cat([constant, weight_scale * columns], 1) if weight_scale else constant


def _solved(design: Tensor, curvature: Tensor, right: Tensor) -> tuple[Tensor, float]:
    """Solve with each output's block of the Hessian, ignoring cross blocks.

    The second result is half of the blocks' log-determinant.
    """
    size = max(1, AT_ONCE // (design.shape[1] * max(design.shape)))
    solution, half = torch.empty_like(right), 0.0
    for bend, side, own in zip(
        *(t.T.split(size) for t in (curvature, right, solution)), strict=True
    ):
        blocks = (bend[:, None] * design.T) @ design
        roots = torch.linalg.cholesky(blocks + torch.eye(design.shape[1]))
        own.copy_(torch.cholesky_solve(side[..., None], roots)[..., 0])
        half += float(roots.diagonal(dim1=1, dim2=2).log().sum())
    return solution, half


@torch.enable_grad()
def with_slope(log_density: LogDensity, shift: Tensor) -> tuple[Tensor, Tensor]:
    fit = log_density(shift := shift.detach().requires_grad_()).sum()
    return fit.detach(), torch.autograd.grad(fit, shift)[0]


def _mode(
    design: Tensor, log_density: LogDensity, curvature_at: Curvature, outputs: int
) -> tuple[Tensor, float]:
    z = design.new_zeros(design.shape[1], outputs)
    for _ in range(_MOST_STEPS):
        fit, slope = with_slope(log_density, shift := design @ z)
        value, gradient = fit - z.square().sum() / 2, design.T @ slope - z
        step, half_log_determinant = _solved(design, curvature_at(shift), gradient)
        if (gain := (step * gradient).sum()) < 1e-3:
            break
        for share in (0.5**halvings for halvings in range(20)):
            moved = z + share * step
            if (
                log_density(design @ moved).sum() - moved.square().sum() / 2
                > value + share * gain / 4
            ):
                z = moved
                break
    return z, float(value) - half_log_determinant
