"""What the Kronecker samplers take from the sizes of the data and the model.

One rule serves all data. In edition 1 of the rules, a model is small or deep from a certain size.
In edition 2 it becomes so by degrees, so that one more hidden unit changes little.
"""

import math
from collections.abc import Sequence

import numpy as np

from fedlangevin.samplers.runtime.differences import SMALL_MODEL
from fedlangevin.samplers.runtime.plan import Plan

RATE = 0.03
_ROUNDS_A_PASS, _LEAST_BATCH, _LARGEST_BATCH = 32, 512, 4096
_NOISY_STEPS_A_PASS, _LEAST_NOISY_BATCH = 16, 128
_WHOLE_BATCH_WORK = 2**23
"""Up to so many examples times parameters, a gradient on all the data costs less than a round."""
_MOST_PADDING, _FREE_ROWS = 4, 2**14
"""Small clients are padded to the batch's width. That may make four times the rows, or so many."""
_PASSES = 112
"""The passes over the data that all chains make together."""
_LEAST_ROUNDS, _LEAST_FULL_ROUNDS, _ROUNDS_OF_A_SMALL_MODEL = 500, 360, 3000
_DECAY_PASSES, _LEAST_DECAY_ROUNDS = 3, 33
_STRONGEST_FIRST_DECAY = 0.5
_MANY_CLIENTS, _LEAST_ASKED = 100, 32
_DEEP_MODEL = 200_000
_HEAT_OF_BATCHES, _HEAT_OF_EXACT_GRADIENTS = 0.1, 1.25


def smallness(dimension: int, edition: int) -> float:
    """Return 1 for a model of up to 1,024 numbers, falling to 0 at 16,384."""
    if edition == 1:
        return float(dimension < SMALL_MODEL)
    return float(np.interp(math.log(dimension / SMALL_MODEL, 4), [-1, 1], [1, 0]))


def depth(dimension: int, edition: int) -> float:
    """Return 0 for a model of up to 125,000 numbers, rising to 1 at 250,000."""
    if edition == 1:
        return float(dimension >= _DEEP_MODEL)
    return float(np.interp(dimension, [125_000, 250_000], [0, 1]))


def between(usual: float, other: float, weight: float) -> float:
    """Return `usual` at a weight of 0, `other` at 1, and their geometric blend in between."""
    return usual ** (1 - weight) * other**weight


def chains(sizes: Sequence[int], dimension: int, edition: int = 1) -> int:
    """Return four chains or so, eight on a small problem, and two longer ones for a deep network.

    On a small problem a round costs its latency, so further chains come nearly free.
    """
    share, small = usual_share(sizes, dimension, edition), smallness(dimension, edition)
    if edition > 1:
        return round(between(between(4, 8, small * share), 2, depth(dimension, edition)))
    if depth(dimension, edition):
        return 2
    if small and sum(sizes) * dimension <= _WHOLE_BATCH_WORK:
        return 8
    return min(max(int(_PASSES / share / _least_rounds(dimension, edition, share)), 4), 6)


def burn_in(iterations: int, sizes: Sequence[int], dimension: int, edition: int = 1) -> int:
    """Return the length of burn-in. It is the training, of which a deep network needs more.

    So does a large network on few examples, whose run is the shortest in steps.
    """
    percent = 55 + 25 * depth(dimension, edition)
    if edition > 1:
        few = float(np.interp(usual_share(sizes, dimension, edition), [0.05, 0.15], [0, 1]))
        percent = max(percent, 55 + 15 * few * (1 - smallness(dimension, edition)))
    return iterations * round(percent) // 100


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


def _pooled_batch(total: int, steps_a_pass: int = _ROUNDS_A_PASS) -> float:
    return min(max(total / steps_a_pass, _LEAST_BATCH), _LARGEST_BATCH)


def batch_size(
    sizes: Sequence[int],
    dimension: int,
    asked: int,
    edition: int = 1,
    steps_a_pass: int = _ROUNDS_A_PASS,
    tunes_temperature: bool = False,
) -> int:
    """Return a client's batch size, so that the sum is as exact as a pooled share of the data.

    If the run `tunes_temperature`, the batches' noise may add to T. A large network on few examples
    then gets smaller batches, whose noise keeps it from overfitting.
    """
    total, pooled = sum(sizes), _pooled_batch(sum(sizes), steps_a_pass)
    if edition > 1:
        pooled = max(pooled, min(_WHOLE_BATCH_WORK / dimension, _LARGEST_BATCH))
    if total * dimension <= _WHOLE_BATCH_WORK:
        pooled = max(pooled, total)
    if tunes_temperature and edition > 1:
        noisy = max(total / _NOISY_STEPS_A_PASS, _LEAST_NOISY_BATCH)
        pooled /= between(max(1, pooled / noisy), 1, smallness(dimension, edition))
    if total <= pooled:
        widest = math.ceil(max(_MOST_PADDING * total, _FREE_ROWS) / len(sizes))
        return min(max(sizes), widest) if edition > 1 else max(sizes)
    size = math.ceil(pooled / asked)
    if asked < len(sizes):
        return min(size, max(sizes))
    most, wanted = _MOST_PADDING * size, 1.05 * total * (total / pooled - 1)
    while size < most and sum(n * (n / min(size, n) - 1) for n in sizes) > wanted:
        size += 1 + size // 32
    return size


def rounds(sizes: Sequence[int], dimension: int, edition: int = 1) -> int:
    return steps(usual_share(sizes, dimension, edition), sizes, dimension, edition)


def steps(share: float, sizes: Sequence[int], dimension: int, edition: int) -> int:
    """Return the length of a run whose steps each see this share of the data."""
    each = _PASSES / share / chains(sizes, dimension, edition)
    return max(_least_rounds(dimension, edition, share), 20 * round(each / 20))


def usual_share(sizes: Sequence[int], dimension: int, edition: int = 1) -> float:
    """Return the share of all the data that a round sees, if these rules choose its batches."""
    asked = clients_a_round(sizes, dimension)
    return round_share(sizes, batch_size(sizes, dimension, asked, edition), asked)


def _least_rounds(dimension: int, edition: int, share: float) -> int:
    """Return the fewest steps of a chain. Steps that see much of the data need not be so many."""
    usual = np.interp(share, [0.2, 0.4], [_LEAST_ROUNDS, _LEAST_FULL_ROUNDS])
    least = between(
        float(usual) if edition > 1 else _LEAST_ROUNDS,
        _ROUNDS_OF_A_SMALL_MODEL,
        smallness(dimension, edition),
    )
    return 20 * round(least / 20)


def decay_time(share: float) -> float:
    """Return the rounds in which the decay forgets: three passes, unless those are few rounds."""
    return max(_DECAY_PASSES / share, _LEAST_DECAY_ROUNDS)


def unit_precision(plan: Plan, edition: int) -> float:
    """Return the precision of a normal prior that takes the decay's place, from 0 to 1.

    It is for a small regression, whose decay would grow as it fits its noise.
    """
    return 0.0 if plan.has_prior or plan.has_labels else smallness(plan.dimension, edition)


def first_decay(time: float, has_labels: bool) -> float:
    """Return λ before any trial. Numbers tell more than labels, and so need a weaker prior."""
    return 1 / (RATE * time) / (1 if has_labels else 64)


def decay_search(plan: Plan, time: float, edition: int) -> tuple[float, float]:
    """Return λ before any trial, and the factor between the decays of a trial.

    A chain is slow to recover from a bad decay, so the factor is small where the first is likely to
    be near the best. A small classifier's first decay is a strong one, and a regression's weak.
    """
    first = first_decay(time, plan.has_labels)
    if not plan.has_labels:
        return first * (1 - unit_precision(plan, edition)), 4
    if edition == 1:
        return first, 1 / 2 if time > _LEAST_DECAY_ROUNDS else 1 / 4
    small = smallness(plan.dimension, edition)
    return between(min(first, _STRONGEST_FIRST_DECAY), first, small), between(1 / 2, 1 / 4, small)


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
