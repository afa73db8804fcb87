"""What KroneckerSGHMC takes from the sizes of the data and the model. One rule serves all data."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.networks.likelihoods.parameters import OF_LIKELIHOOD
from fedlangevin.optim.kronecker_metric import matrix_shape
from fedlangevin.samplers.runtime.base import Plan
from fedlangevin.samplers.runtime.differences import SMALL_MODEL

RATE = 0.03
_ROUNDS_A_PASS, _LEAST_BATCH, _LARGEST_BATCH = 32, 512, 4096
_WHOLE_BATCH_WORK = 2**23
"""Up to so many examples times parameters, a gradient on all the data costs less than a round."""
_PASSES = 112
"""The passes over the data that all chains make together."""
_LEAST_ROUNDS, _ROUNDS_OF_A_SMALL_MODEL = 500, 3000
_DECAY_PASSES, _LEAST_DECAY_ROUNDS = 3, 33
_MANY_CLIENTS, _LEAST_ASKED = 100, 32
_DEEP_MODEL = 200_000
_USUAL_FAN_IN = 512
_REACH_IF_TRAINED, _REACH_OF_NOISE = 1 / 32, 4
_HEAT_OF_BATCHES, _HEAT_OF_EXACT_GRADIENTS = 0.1, 1.25


def chains(sizes: Sequence[int], dimension: int) -> int:
    """Return four to six chains, as the passes allow, or two longer ones for a deep network.

    On a small problem a round costs its latency, so further chains come nearly free.
    """
    if dimension >= _DEEP_MODEL:
        return 2
    if dimension < SMALL_MODEL and sum(sizes) * dimension <= _WHOLE_BATCH_WORK:
        return 8
    return min(max(int(_PASSES / usual_share(sizes, dimension) / _least_rounds(dimension)), 4), 6)


def burn_in(iterations: int, dimension: int) -> int:
    """Return the length of burn-in. It is the training, of which a deep network needs more."""
    return iterations * (80 if dimension >= _DEEP_MODEL else 55) // 100


def clients_a_round(sizes: Sequence[int], dimension: int) -> int:
    """Return how many clients a round asks: all, or of very many, enough to fill a batch."""
    total, count = sum(sizes), len(sizes)
    if count <= _MANY_CLIENTS or total * dimension <= _WHOLE_BATCH_WORK:
        return count
    asked = max(_LEAST_ASKED, math.ceil(_pooled_batch(total) * count / total))
    return asked if asked < count / 2 else count


def inclusion_probabilities(sizes: Sequence[int], asked: int) -> np.ndarray:
    """Return each client's chance of being asked: in proportion to its size, but at most 1."""
    weights, found = np.array(sizes, float), np.ones(len(sizes))
    is_open = np.full(len(sizes), asked < len(sizes))
    while is_open.any():
        found[is_open] = weights[is_open] * (asked - (~is_open).sum()) / weights[is_open].sum()
        if not (found > 1).any():
            break
        is_open, found = is_open & (found < 1), found.clip(max=1)
    return found


def chosen(chances: np.ndarray, random: np.random.Generator) -> list[int]:
    """Choose a round's clients by systematic sampling, which gives each exactly its chance."""
    order = random.permutation(len(chances))
    ends = chances[order].cumsum()
    marks = np.arange(round(ends[-1])) + random.uniform(1e-9, 1 - 1e-9)
    return np.unique(order[np.searchsorted(ends, marks)]).tolist()


def round_share(sizes: Sequence[int], batch: int, asked: int) -> float:
    """Return the share of all the data that a round sees, on average."""
    return float(inclusion_probabilities(sizes, asked) @ np.minimum(sizes, batch)) / sum(sizes)


def _pooled_batch(total: int) -> float:
    return min(max(total / _ROUNDS_A_PASS, _LEAST_BATCH), _LARGEST_BATCH)


def batch_size(sizes: Sequence[int], dimension: int, asked: int) -> int:
    """Return a client's batch size, so that the sum is as exact as a pooled 32nd of the data."""
    total, pooled = sum(sizes), _pooled_batch(sum(sizes))
    if total <= pooled or total * dimension <= _WHOLE_BATCH_WORK:
        return max(sizes)
    size = math.ceil(pooled / asked)
    if asked < len(sizes):
        return min(size, max(sizes))
    # Small clients are padded to the same width, so at most four times the work is spent.
    most, wanted = 4 * size, 1.05 * total * (total / pooled - 1)
    while size < most and sum(n * (n / min(size, n) - 1) for n in sizes) > wanted:
        size += 1 + size // 32
    return size


def rounds(sizes: Sequence[int], dimension: int) -> int:
    each = _PASSES / usual_share(sizes, dimension) / chains(sizes, dimension)
    return max(_least_rounds(dimension), 20 * round(each / 20))


def usual_share(sizes: Sequence[int], dimension: int) -> float:
    """Return the share of all the data that a round sees, if these rules choose its batches."""
    asked = clients_a_round(sizes, dimension)
    return round_share(sizes, batch_size(sizes, dimension, asked), asked)


def _least_rounds(dimension: int) -> int:
    return _ROUNDS_OF_A_SMALL_MODEL if dimension < SMALL_MODEL else _LEAST_ROUNDS


def cost_of_preparing(plan: Plan) -> Cost:
    """Return the most that is exchanged before the first round.

    The sizes of the inputs and of a regression's targets take a round each, and a virtual batch
    two. Standardising the inputs of a dense network renews its statistics, layer by layer.
    """
    shapes = list(plan.shapes.values())
    is_convolutional = any(len(shape) > 2 for shape in shapes)
    rounds = (not plan.has_labels) + (not is_convolutional)
    if plan.statistics.numel():
        rounds += 2 if is_convolutional else sum(len(shape) == 1 for shape in shapes) // 2
    # In float64, three moments of each input: never more numbers than the model has.
    return Cost(rounds) + plan.vectors((6 if rounds else 0) / plan.chains + rounds)


def decay_time(share: float) -> float:
    """Return the rounds in which the decay forgets: three passes, unless those are few rounds."""
    return max(_DECAY_PASSES / share, _LEAST_DECAY_ROUNDS)


def takes_unit_prior(plan: Plan) -> bool:
    """Return whether this is a small regression, whose decay would grow as it fits its noise."""
    return not (plan.has_prior or plan.has_labels) and plan.dimension < SMALL_MODEL


def first_decay(time: float, has_labels: bool) -> float:
    """Return λ before any trial. Numbers tell more than labels, and so need a weaker prior."""
    return 1 / (RATE * time) / (1 if has_labels else 64)


def decay_stride(time: float, has_labels: bool) -> float:
    """Return the factor between the decays of a trial.

    A chain is slow to recover from a bad decay, so it is small where the passes set the first.
    Otherwise a classifier's first decay is a strong one, and a regression's a weak one.
    """
    if not has_labels:
        return 4
    return 1 / 2 if time > _LEAST_DECAY_ROUNDS else 1 / 4


def lr_multipliers(shapes: Sequence[Sequence[int]], x: Tensor, names: Sequence[str]) -> list[float]:
    """Return how far each weight may move, beside a new weight of ordinary width.

    A wide layer adds up more moves, and trained weights need only small ones. The logarithm of a
    learned noise has far to go.
    """
    trained, of_noise = trained_count(shapes, x), names.count(f"{OF_LIKELIHOOD}log_std")
    found = [
        min(1, math.sqrt(_USUAL_FAN_IN / columns)) * (_REACH_IF_TRAINED if i < trained else 1)
        for i, (_, columns) in enumerate(map(matrix_shape, shapes))
    ]
    return found[: len(found) - of_noise] + [_REACH_OF_NOISE] * of_noise


def trained_count(shapes: Sequence[Sequence[int]], x: Tensor) -> int:
    """Count the weights up to the last that `looks_trained`, with its biases and scales.

    A new head comes after them.
    """
    matrices = list(map(matrix_shape, shapes))
    parts = x.cpu().split([rows * columns for rows, columns in matrices])
    first_new = len(shapes)
    for index in reversed(range(len(shapes))):
        if looks_trained(parts[index].view(matrices[index])):
            break
        if len(shapes[index]) > 1 or index == 0:
            first_new = index
    return first_new


def looks_trained(weight: Tensor) -> bool:
    """Whether its largest singular value is beyond those of independent random entries.

    Their square lies near (√rows + √columns)² times the variance, with the spread of Tracy and
    Widom's law (Johnstone, 2001).
    """
    weight = weight.double() - weight.mean()
    if min(weight.shape) < 2 or not weight.isfinite().all():
        return False
    roots = [math.sqrt(side) for side in weight.shape]
    spread = sum(roots) * sum(1 / root for root in roots) ** (1 / 3)
    gram = weight @ weight.T if len(weight) < weight.shape[1] else weight.T @ weight
    edge = 1.2 * sum(roots) ** 2 + 4 * spread
    return bool(torch.linalg.eigvalsh(gram)[-1] > edge * weight.square().mean())


def has_default_init(shapes: Sequence[Sequence[int]], x: Tensor) -> bool:
    """Whether every matrix is uniform within the bound that torch's layers, or He's rule, give it.

    Such weights hold nothing worth keeping. A little training takes some of them past the bound.
    """
    parts = zip(shapes, x.cpu().split(list(map(math.prod, shapes))), strict=True)
    largest = [
        (float(weight.abs().max()) * math.sqrt(math.prod(shape[1:])), weight.numel())
        for shape, weight in parts
        if len(shape) > 1
    ]
    return bool(largest) and all(
        any(1e-4 ** (1 / count) < size / bound <= 1 + 1e-6 for bound in (1, math.sqrt(6)))
        for size, count in largest
    )


def cooling_rate(progress: float) -> float:
    """Return the share of the full rate, by the share of burn-in that is done.

    The batches' noise is most of such a chain's heat, and a lower rate cools it.
    """
    return float(np.interp(progress, [0, 0.06, 0.4, 0.75], [0, 1, 1, 0.25]))


def rate_at_fixed_temperature(progress: float) -> float:
    factor = float(np.interp(progress, [0, 0.07, 0.4, 0.7], [0, 1, 1, 0.6]))
    # While P adapts it finds the edge of stability, so the frozen chain steps back from it.
    return factor / 2 if progress > 1 else factor


def heat_limit(round_share: float) -> float:
    return _HEAT_OF_EXACT_GRADIENTS if round_share == 1 else _HEAT_OF_BATCHES


def slack(progress: float) -> float:
    """Return the share of a training step that may pass the limit on heat.

    Under that limit a chain on many examples hardly moves, so it must first be trained.
    """
    return float(np.interp(progress, [0.3, 0.8], [1, 0])) ** 2
