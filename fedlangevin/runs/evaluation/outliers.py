"""Finding a client whose loss stands far out, as it does when its labels are wrong.

Some classes are harder than others, so an example is compared only with the other clients'
examples of its own label. Skew in labels or in size then makes no client stand out.
"""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.federation.tasks import EACH, Site, as_kind, task
from fedlangevin.networks.chunked_average import ChunkedAverage
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.randomness import generator
from fedlangevin.runs.evaluation.predictions import PredictionEvaluator
from fedlangevin.runs.storage.draws import Draws
from fedlangevin.runs.targets import Problem

log = logging.getLogger(__name__)

_MOST_EXAMPLES = 256
"""A client scores a sample of this many of its training examples."""
_LEAST_EXAMPLES = 10
"""The fewest examples on either side of a comparison."""
_LARGEST_LOSS = 5.0
"""Losses are cut to this many nats, so that a few hard examples cannot decide."""
_LEAST_NATS, _LEAST_ERRORS = 0.25, 5
"""An excess must pass so many nats, so many standard errors, and one example's usual spread."""
_MOST_NAMED = 5


class Outlier(NamedTuple):
    client: int
    loss: float
    usual: float
    """The other clients' mean loss on the same labels."""


def notes_on_outliers(problem: Problem, draws: Draws) -> list[str]:
    """Warn of each client of a classifier whose loss stands far out, and return the warnings.

    Clients are judged on their test examples where the server has those, and on their training
    examples, since a test set seldom has a client's faults.
    """
    clients, plan, network = problem.transport, problem.plan, problem.network
    if (
        network is None
        or not plan.classifies
        or plan.clients < 2
        or not draws.count
        or not network.likelihood.classifies
    ):
        return []
    if clients.site.is_masked or plan.is_private or plan.keeps_clients_apart or clients.late:
        return []
    last = draws.last_shard()
    x, statistics = (
        part.to(network.device) for part in (last["x"][:1, -1], last["statistics"][:1])
    )
    with clients.charging(clients.monitoring):
        sums = clients.gather(losses_by_label, x, statistics, plan.seed)[0].cpu().numpy()
    found: dict[str, str] = {}
    for split, names, table in (*_test_sums(problem), ("training", _names(problem), sums)):
        for client, loss, usual in standing_out(table):
            found.setdefault(
                names[client],
                f"Client {names[client]} stands out: its loss on its own {split} examples is "
                f"{loss:.2f}, where the other clients have {usual:.2f} on the same labels. Check "
                "its labels, and how its inputs were measured.",
            )
    for note in found.values():
        log.warning("%s", note)
    return list(found.values())


def standing_out(sums: np.ndarray) -> list[Outlier]:
    """Return the clients that stand out, given each one's `_sums_by_label`.

    The clearest is set aside before the next is sought, so that two do not hide each other.
    """
    sums, found = sums.copy(), list[Outlier]()
    while len(found) < _MOST_NAMED:
        total = sums.sum(0)
        compared = [_compare(client, own, total - own) for client, own in enumerate(sums)]
        if not (far_out := [outlier for outlier in compared if outlier is not None]):
            break
        found.append(max(far_out, key=lambda outlier: outlier.loss - outlier.usual))
        sums[found[-1].client] = 0
    return found


def _compare(client: int, own: np.ndarray, others: np.ndarray) -> Outlier | None:
    is_shared = others[0] >= _LEAST_EXAMPLES
    (counts, losses, squares), (their_counts, *their_sums) = own[:, is_shared], others[:, is_shared]
    if (count := counts.sum()) < _LEAST_EXAMPLES:
        return None
    means, mean_squares = (part / their_counts for part in their_sums)
    shares, variances = counts / count, (mean_squares - means**2).clip(min=0)
    loss, usual = losses.sum() / count, shares @ means
    excess, usual_variance = loss - usual, shares @ variances
    own_variance = (squares - 2 * means * losses + counts * means**2).sum() / count - excess**2
    error = np.sqrt(
        max(own_variance, usual_variance) / count + shares**2 @ (variances / their_counts)
    )
    is_far = excess > max(_LEAST_NATS, _LEAST_ERRORS * error, np.sqrt(usual_variance))
    return Outlier(client, float(loss), float(usual)) if is_far else None


@task(EACH, "For each label, a count and the sums of the losses and their squares", when="Once")
def losses_by_label(site: Site, x: Tensor, statistics: Tensor, seed: int) -> Tensor:
    """Return each client's `_sums_by_cell` at x, with zeros for a label too rare to send."""
    potential, each, first = as_kind(NetworkPotential, site.potential), [], 0
    network = potential.network
    with network.likelihood_at(x[0]) as likelihood:
        classes = likelihood.summarise(network.probe_outputs, None)["log_probabilities"].shape[1]
    for client, size in zip(potential.local, potential.local_sizes, strict=True):
        rows = generator(seed, f"outliers of {client}").permutation(size)[:_MOST_EXAMPLES]
        examples = potential.source.examples(first + rows)
        labels = examples.targets.cpu().flatten().long()
        average = ChunkedAverage.of_points(network, examples.inputs, labels, x[:1], statistics[:1])
        sums = _sums_by_cell(average.tally().terms["nll"].flatten(), labels, classes)
        sums[:, [site.withholds(int(count)) for count in sums[0]]] = 0
        each.append(sums)
        first += size
    return torch.stack(each)[None]


def _sums_by_cell(losses: Tensor, cells: Tensor, count: int) -> Tensor:
    """Return each cell's count, summed loss and summed squared loss, `[3, cells]`."""
    losses = losses.nan_to_num(_LARGEST_LOSS).clamp(max=_LARGEST_LOSS)
    return torch.stack([cells.bincount(losses**power, count) for power in range(3)])


def _test_sums(problem: Problem) -> Iterator[tuple[str, Sequence[str], np.ndarray]]:
    """Yield the clients' names and sums on the server's test set, if its examples have owners."""
    evaluator = as_kind(PredictionEvaluator, problem.evaluator)
    test = evaluator.held_out.get("test")
    if test is None or test.owners is None or (tally := evaluator.test_tally()) is None:
        return
    names, clients = np.unique(test.owners, return_inverse=True)
    _, labels, counts = test.targets.cpu().flatten().unique(return_inverse=True, return_counts=True)
    # Rarer labels are never compared, and would only widen the table.
    is_common = counts >= _LEAST_EXAMPLES
    kept, width = is_common[labels], int(is_common.sum())
    cells = torch.from_numpy(clients) * width + (is_common.cumsum(0) - 1)[labels]
    sums = _sums_by_cell(tally.terms["nll"].flatten()[kept], cells[kept], len(names) * width)
    yield "test", names.tolist(), sums.view(3, len(names), width).transpose(0, 1).numpy()


def _names(problem: Problem) -> Sequence[str]:
    """Return the clients' names, or their places if the target does not name them."""
    if data := getattr(problem.transport.site.target, "data", None):
        return data.client_names
    return [f"number {client} (counted from 0)" for client in range(problem.plan.clients)]
