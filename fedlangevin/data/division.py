"""A data set whose examples each have a client, and what an experiment then does to its clients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from fedlangevin.data.dataset import Examples
from fedlangevin.data.shifts import Shifts
from fedlangevin.data.streamed import Streamed
from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.randomness import generator

_MOST_LISTED = 50


@dataclass(frozen=True)
class Division:
    train: Examples
    rows: list[np.ndarray]
    """Each client's rows of `train`."""
    names: list[str]
    held_out: dict[str, Examples]
    """The `test` and `validation` examples, with their `owners` where those are known."""

    def with_feature_skew(self, rotation: float, noise: float, seed: int) -> "Division":
        """Give client i of b the share i/(b − 1) of the rotation and the noise, in all its data.

        A held-out example of no client is changed as a random training example's client is.
        """
        if not (rotation or noise):
            return self
        shifts = Shifts(self.train.inputs, f"partition.{'rotation' if rotation else 'noise'}")
        if rotation and not shifts.are_images:
            raise InputError("partition.rotation turns images: for this data, use partition.noise.")
        random, shares = generator(seed, "feature skew"), np.linspace(0, 1, len(self.rows))

        def changed(examples: Examples, clients: np.ndarray) -> Examples:
            inputs = examples.inputs.clone()
            for client in np.unique(clients):
                rows = torch.from_numpy(np.flatnonzero(clients == client))
                own, share = inputs[rows], float(shares[client])
                own = shifts.rotation(own, share * rotation) if share * rotation else own
                inputs[rows] = shifts.noise(own, share * noise, int(random.integers(2**63)))
            return Examples(inputs, examples.targets, None, examples.owners)

        in_training = np.empty(len(self.train), dtype=np.int64)
        for client, rows in enumerate(self.rows):
            in_training[rows] = client
        train, held_out = changed(self.train, in_training), {}
        for name, examples in self.held_out.items():
            own = self._clients_of(examples)
            clients = np.where(own < 0, random.choice(in_training, len(own)), own)
            held_out[name] = changed(examples, clients)
        return replace(self, train=train, held_out=held_out)

    def testing_on(self, names: Sequence[object]) -> "Division":
        """Take these clients out of training and validation, and make their data the test set."""
        if not names:
            return self
        left_out = sorted({self._number_of(name) for name in names})
        staying = [client for client in range(len(self.names)) if client not in left_out]
        if not staying:
            raise InputError("partition.held_out names every client: leave one to train.")
        tests = [self.train[self.rows[client]].owned_by(self.names[client]) for client in left_out]
        held_out = {}
        for name, examples in self.held_out.items():
            is_theirs = np.isin(self._clients_of(examples), left_out)
            # Streamed examples can be joined only if one loader reads them.
            if is_theirs.any() and not isinstance(examples.inputs, Streamed):
                tests.append(examples[np.flatnonzero(is_theirs)])
            if name == "validation" and not is_theirs.all():
                held_out[name] = examples[np.flatnonzero(~is_theirs)]
        return Division(
            self.train,
            [self.rows[client] for client in staying],
            [self.names[client] for client in staying],
            {"test": Examples.joined(tests)} | held_out,
        )

    def _clients_of(self, examples: Examples) -> np.ndarray:
        """Return the number of each example's client, or −1 if it has none of these."""
        if examples.owners is None:
            return np.full(len(examples), -1)
        numbers = {canonical(name): number for number, name in enumerate(self.names)}
        owners, places = np.unique(examples.owners, return_inverse=True)
        return np.array([numbers.get(canonical(owner), -1) for owner in owners])[places]

    def _number_of(self, name: object) -> int:
        known = list(map(canonical, self.names))
        if canonical(name) not in known:
            listed = ", ".join(self.names[:_MOST_LISTED])
            if len(known) > _MOST_LISTED:
                listed += f", and {len(known) - _MOST_LISTED} more"
            raise InputError(
                f"partition.held_out names {str(name)!r}, which is no client. There are: {listed}."
            )
        return known.index(canonical(name))
