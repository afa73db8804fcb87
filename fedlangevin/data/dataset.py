"""Examples: as they were read, and as the clients hold them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.encoding import Encoding
from fedlangevin.data.streamed import concatenated, pieces
from fedlangevin.devices import onto
from fedlangevin.errors import InputError

LEAST_COUNT = 5
"""A run folder holds no count of a site's people below this, since it could tell of one of them."""
_HASHED_ROWS = 256


def unless_small(counts: list[int]) -> list[int] | None:
    """Return the counts, or None if any is below `LEAST_COUNT`.

    Hiding only the small one would not do, since the others and the total would give it away.
    """
    return counts if min(counts) >= LEAST_COUNT else None


@dataclass(frozen=True)
class Examples:
    inputs: Any
    """The inputs, as a tensor or as `Streamed`."""
    targets: Tensor
    known_fingerprint: str | None = None
    """The fingerprint if it is already known, which spares a pass over streamed inputs."""
    owners: np.ndarray | None = None
    """For test examples, the name of each one's client."""

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        inputs, targets = concatenated([p.inputs for p in parts]), [p.targets for p in parts]
        owners = [part.owners for part in parts if part.owners is not None]
        return cls(inputs, torch.cat(targets), None, np.concatenate(owners) if owners else None)

    def owned_by(self, names: Any) -> "Examples":
        """Return these examples with their clients' names: one name for all, or one for each."""
        return replace(self, owners=np.broadcast_to(np.asarray(names).astype(str), len(self)))

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: np.ndarray | slice) -> "Examples":
        owners = None if self.owners is None else self.owners[rows]
        return Examples(self.inputs[rows], self.targets[rows], None, owners)

    def to(self, device: torch.device) -> "Examples":
        return Examples(onto(self.inputs, device), onto(self.targets, device), None, self.owners)

    def checked(self, source: str) -> "Examples":
        """Refuse what no model could use, and give whole-number targets one type."""
        rows = [
            len(part) if getattr(part, "ndim", 1) else 0 for part in (self.inputs, self.targets)
        ]
        if rows[0] != rows[1] or not rows[0]:
            raise InputError(
                f"{source} has {rows[0]} inputs and {rows[1]} targets: it needs one target for "
                "each input, and at least one of each."
            )
        refuse_not_finite(self.inputs, f"{source}: the input")
        refuse_not_finite(self.targets, f"{source}: the target")
        targets = self.targets if self.targets.is_floating_point() else self.targets.long()
        return Examples(self.inputs, targets)

    def fingerprint(self) -> str:
        if self.known_fingerprint is not None:
            return self.known_fingerprint
        hashed = Digest()
        for index, piece in enumerate(pieces(self.inputs, _HASHED_ROWS)):
            hashed.add_rows(piece, of=None if index else len(self))
        return str(hashed.add(self.targets))


def refuse_not_finite(values: Any, what: str) -> None:
    if isinstance(values, Tensor) and values.is_floating_point() and not values.isfinite().all():
        row = int(values.isfinite().logical_not().nonzero()[0, 0])
        raise InputError(f"{what} at index {row} holds NaN or infinity. Fill it in or drop it.")


class Digest:
    def __init__(self) -> None:
        self._hashed = hashlib.sha256()

    def add(self, *tensors: Tensor) -> "Digest":
        for tensor in tensors:
            self._hashed.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
            self.add_rows(tensor)
        return self

    def add_rows(self, rows: Tensor, of: int | None = None) -> None:
        """Hash one piece of a tensor. With the first piece, `of` is the whole's number of rows."""
        if of is not None:
            self._hashed.update(f"{rows.dtype}{[of, *rows.shape[1:]]}".encode())
        self._hashed.update(
            rows.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data
        )

    def __str__(self) -> str:
        return self._hashed.hexdigest()[:16]


def digest(*tensors: Tensor) -> str:
    return str(Digest().add(*tensors))


@dataclass(frozen=True)
class Dataset:
    """A data set as a reader returns it, before it is divided among clients."""

    train: Examples
    test: Examples
    encoding: Encoding
    classes: Sequence[str] | None
    """The labels' names; None for regression."""
    validation: Examples | None = None
    sites: np.ndarray | None = None
    """Each training example's own client, where the data names one."""

    def training_on(self, rows: np.ndarray) -> "Dataset":
        sites = None if self.sites is None else self.sites[rows]
        return replace(self, train=self.train[rows], sites=sites)


@dataclass(frozen=True)
class RankInfo:
    """A process's place among those that hold the clients."""

    rank: int = 0
    ranks: int = 1

    @property
    def is_server(self) -> bool:
        return self.rank == 0

    def of(self, clients: int) -> range:
        """Return the block of clients that this process holds."""
        if clients < self.ranks:
            raise InputError(
                f"{self.ranks} ranks cannot share {clients} clients: start fewer ranks, "
                "or raise partition.clients."
            )
        return range(clients * self.rank // self.ranks, clients * (self.rank + 1) // self.ranks)


EVERYONE = RankInfo()


@dataclass(frozen=True)
class Clients:
    """The training examples of this process's clients, one client after another."""

    examples: Examples
    sizes: tuple[int, ...]
    local: range
    augment: bool = False
    """Whether a batch is drawn anew: by a data set's own transforms, or else by crops and flips."""
    known_fingerprints: tuple[str | None, ...] = ()

    @classmethod
    def of(
        cls, parts: Sequence[Examples], sizes: Sequence[int] = (), share: RankInfo = EVERYONE
    ) -> "Clients":
        """Join this process's clients. If there are others, `sizes` must give the sizes of all."""
        shapes = sorted({tuple(getattr(part.inputs, "shape", ())[1:]) for part in parts})
        if len(shapes) > 1 or len({part.targets.shape[1:] for part in parts}) > 1:
            raise InputError(
                f"The clients' inputs or targets differ in shape (inputs: {shapes}): "
                "give every client the same features."
            )
        sizes = tuple(sizes or map(len, parts))
        known = tuple(part.known_fingerprint for part in parts)
        return cls(Examples.joined(parts), sizes, share.of(len(sizes)), known_fingerprints=known)

    def each(self) -> list[Examples]:
        """Return the examples of each of this process's clients."""
        parts = (
            part.split(self.local_sizes) for part in (self.examples.inputs, self.examples.targets)
        )
        known = self.known_fingerprints or [None] * len(self.local)
        return [Examples(*client) for client in zip(*parts, known, strict=True)]

    @property
    def local_sizes(self) -> tuple[int, ...]:
        return self.sizes[self.local.start : self.local.stop]

    def to(self, device: torch.device) -> "Clients":
        return replace(self, examples=self.examples.to(device))


class FederatedDataset(NamedTuple):
    """A data set once it is dealt out: what the clients hold, and what the server scores on."""

    clients: Clients
    held_out: dict[str, Examples]
    encoding: Encoding
    classes: Sequence[str] | None
    client_names: list[str]
    """Every client's name, as in a test set's `owners`. Without names, it is its number as text."""
    site_names: list[str] | None = None
    """The sites' names, for a table with sites. Their counts of rows are then counts of people."""
    names: Any = None
    """The `Names` of columns and classes, for data that a Python program gave."""

    def augmented(self) -> "FederatedDataset":
        if self.encoding.pixels is None:
            raise InputError(
                "data.augment crops and flips images, and this data has none: turn it off."
            )
        return self._replace(clients=replace(self.clients, augment=True))
