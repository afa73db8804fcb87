"""Rules that give each training example to exactly one client, and leave no client empty.

Each takes the targets, and returns every example's client.
"""

import math
from collections.abc import Callable

import numpy as np

from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError


def iid(targets: np.ndarray, random: np.random.Generator, clients: int) -> np.ndarray:
    """Deal the examples to the clients at random, in equal shares."""
    return random.permutation(len(targets)) % clients


def label_skew(
    targets: np.ndarray, random: np.random.Generator, clients: int, share: float = 0.8
) -> np.ndarray:
    """Deal `share` of each label evenly to its home clients, and the rest evenly to all.

    Client i is home to label i modulo the number of labels: with 20 clients and 10 labels, label y
    lives on y and y + 10, as in the paper. With fewer clients, label y lives on y modulo those.
    """
    owners = np.empty(len(targets), dtype=np.int64)
    classes = np.unique(targets)
    dealt = 0
    for index, label in enumerate(classes):
        rows = random.permutation(np.flatnonzero(targets == label))
        at_home, elsewhere = np.split(rows, [round(share * len(rows))])
        owners[at_home] = np.resize(np.arange(index % clients, clients, len(classes)), len(at_home))
        # The deal goes on from label to label, so that remainders do not pile up on client 0.
        owners[elsewhere] = (dealt + np.arange(len(elsewhere))) % clients
        dealt += len(elsewhere)
    return owners


def dirichlet(
    targets: np.ndarray, random: np.random.Generator, clients: int, concentration: float = 1.0
) -> np.ndarray:
    """Divide each label among the clients in the proportions of its own Dirichlet draw."""
    owners = np.empty(len(targets), dtype=np.int64)
    for label in np.unique(targets):
        rows = random.permutation(np.flatnonzero(targets == label))
        stops = np.cumsum(random.dirichlet(np.full(clients, concentration)))[:-1] * len(rows)
        owners[rows] = np.searchsorted(stops.round(), np.arange(len(rows)), side="right")
    return owners


def few_labels(
    targets: np.ndarray, random: np.random.Generator, clients: int, labels: int = 2
) -> np.ndarray:
    """Give each client this many classes, and divide each class evenly among its clients.

    A client takes the classes that the fewest others have so far, with ties broken at random.
    """
    classes, counts = np.unique(targets, return_counts=True)
    if not labels <= len(classes) <= labels * clients:
        raise InputError(
            f"{clients} clients with partition.labels={labels} cannot hold exactly the data's "
            f"{len(classes)} classes: give {math.ceil(len(classes) / clients)} to {len(classes)}."
        )
    holds = np.zeros((clients, len(classes)), dtype=bool)
    for own in holds:
        own[np.lexsort([random.random(len(classes)), holds.sum(0)])[:labels]] = True
    owners = np.empty(len(targets), dtype=np.int64)
    for label, count, is_holder in zip(classes, counts, holds.T, strict=True):
        if count < is_holder.sum():
            raise InputError(
                f"Class {label} has {count} example(s) for its {is_holder.sum()} clients: lower "
                "partition.labels or partition.clients."
            )
        rows = random.permutation(np.flatnonzero(targets == label))
        owners[rows] = np.resize(np.flatnonzero(is_holder), count)
    return owners


def size_skew(
    targets: np.ndarray, random: np.random.Generator, clients: int, concentration: float = 1.0
) -> np.ndarray:
    """Deal the examples at random, in the proportions of one Dirichlet draw."""
    return dirichlet(np.zeros(len(targets)), random, clients, concentration)


RULES: dict[str, Callable[..., np.ndarray]] = {
    "iid": iid,
    "label_skew": label_skew,
    "dirichlet": dirichlet,
    "labels": few_labels,
    "size_skew": size_skew,
}


def partition(
    rule: str, targets: np.ndarray, random: np.random.Generator, clients: int, **options: float
) -> list[np.ndarray]:
    """Return each client's rows under the named rule."""
    if clients > len(targets):
        raise InputError(
            f"partition.clients={clients} is more than the {len(targets)} training examples: "
            "use fewer clients."
        )
    owners = RULES[rule](targets, random, clients, **options)
    counts = np.bincount(owners, minlength=clients)
    for empty in np.flatnonzero(counts == 0):
        richest = counts.argmax()
        owners[random.choice(np.flatnonzero(owners == richest))] = empty
        counts[richest] -= 1
    return natural(owners)


def tidy_sites(sites: np.ndarray) -> np.ndarray:
    """Give one spelling, the first when sorted, to names that differ only in spaces or case."""
    if sites.dtype.kind not in "US":
        return sites
    names, places = np.unique(sites.astype(str), return_inverse=True)
    first: dict[str, str] = {}
    return np.array([first.setdefault(canonical(name), name) for name in names])[places]


def natural(sites: np.ndarray) -> list[np.ndarray]:
    """Return each client's rows, with one client for each distinct site, in sorted order."""
    _, owners, counts = np.unique(tidy_sites(sites), return_inverse=True, return_counts=True)
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(counts)[:-1])


def hold_out(
    count: int, fraction: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that stay, and a random `fraction` held out: at least one, unless it is 0."""
    held_out_count = max(1, round(fraction * count)) if fraction else 0
    if held_out_count >= count:
        raise InputError(
            f"Holding out {fraction:g} of {count} examples leaves none to train on: "
            "give more data, or a smaller fraction."
        )
    order = random.permutation(count)
    return np.sort(order[held_out_count:]), np.sort(order[:held_out_count])


def like_training(
    labels: np.ndarray, by_client: list[np.ndarray], random: np.random.Generator
) -> np.ndarray:
    """Give each test example a client, in the shares in which the clients train on its label."""
    clients = np.repeat(np.arange(len(by_client)), list(map(len, by_client)))
    owners, trained = random.choice(clients, len(labels)), np.concatenate(by_client)
    for label in np.intersect1d(labels, trained):
        rows = random.permutation(np.flatnonzero(labels == label))
        holders = clients[trained == label]
        owners[rows] = holders[
            ((np.arange(len(rows)) + 0.5) * len(holders) / len(rows)).astype(int)
        ]
    return owners
