"""The clients' data as a Python program gives it: read into memory, or streamed."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Subset, TensorDataset

from fedlangevin.data.dataset import Clients, Examples, FederatedDataset
from fedlangevin.data.encoding import Encoding, as_tensor, classes_in, numbered
from fedlangevin.data.forms import (
    LABEL_KEYS,
    Collate,
    Collating,
    Columns,
    Data,
    as_part,
    is_data_set,
    labelled,
)
from fedlangevin.data.loading import Loader, Order, Part
from fedlangevin.data.names import Names
from fedlangevin.data.streamed import MOST_KEPT_BYTES, PIECE, Streamed
from fedlangevin.data.survey import Survey, has_own_generator, suited_to_its_collation, survey
from fedlangevin.data.trees import Fields, TreeEncoding, are_equal, is_sparse, joined, tensors_in
from fedlangevin.errors import InputError, first_line
from fedlangevin.randomness import seeded_globally

log = logging.getLogger(__name__)

_BATCH = 256


def by_name(clients: Any) -> Mapping[Any, Data]:
    """Return each client's data by its name or number.

    A lone data set is one client's, since iterating over it would make a client of each batch.
    """
    if _is_one_data_set(clients):
        log.warning("The data is taken as one client's. For several, give a list of data sets.")
        return {0: clients}
    named = clients if isinstance(clients, Mapping) else dict(enumerate(clients))
    if not named:
        raise InputError("There are no clients: give one data set for each.")
    return named


def _is_one_data_set(clients: Any) -> bool:
    if isinstance(clients, DataLoader):
        return clients.batch_sampler is not None
    if isinstance(clients, Mapping):
        return any(hasattr(clients.get(key), "__array__") for key in LABEL_KEYS)
    if isinstance(clients, tuple | list):
        if len(clients) != 2 or not hasattr(clients[1], "__array__"):
            return False
        return hasattr(clients[0], "__array__") or isinstance(clients[0], tuple | Mapping)
    if not is_data_set(clients):
        return False
    # A data set of pairs may hold a client in each.
    with seeded_globally(0), suppress(InputError, StopIteration, TypeError, ValueError):
        inputs, targets = labelled(next(iter(clients)))
        return not np.ndim(targets) or len(inputs) != len(targets)
    return False


def is_by_client(data: Any) -> bool:
    """Whether this is a mapping from clients to data. A dict with `labels` is one data set."""
    return isinstance(data, Mapping) and bool(data) and not any(key in data for key in LABEL_KEYS)


def divided(clients: Mapping[Any, Data], test: Any, collate_fn: Collate | None) -> FederatedDataset:
    """Read the clients' data and `test`, which is one data set or some clients' by name."""
    tests = {} if test is None else {"The test set": test}
    if is_by_client(test):
        tests = {f"Client {name}'s test set": data for name, data in test.items()}
    names = Names.of([*clients.values(), *tests.values()])

    def part_of(data: Data, owner: str) -> Part:
        return names.renumbered(as_part(names.in_order(data, owner), owner, collate_fn))

    parts = [part_of(data, f"Client {name}") for name, data in clients.items()]
    train = _Reading(_with_one_collation(parts), None)
    readings = [train]
    if test is not None:
        parts = [part_of(data, owner) for owner, data in tests.items()]
        readings.append(_Reading(_with_one_collation(parts), train.encoding))
    classes = classes_in(targets for reading in readings for targets in reading.targets)
    data = Clients.of(train.examples(classes))
    encoding = train.encoding
    if isinstance(data.examples.inputs, Streamed):
        data = replace(data, augment=train.loader.is_random)
    elif not isinstance(encoding, Fields):
        # The clients' dtypes may have differed, and are now one.
        encoding = Encoding.like(data.examples.inputs)
    held_out = {}
    if is_by_client(test):
        each = list(map(Examples.owned_by, readings[1].examples(classes, encoding), map(str, test)))
        if len({part.targets.shape[1:] for part in each}) > 1:
            raise InputError("The clients' test targets differ in shape: give them all one.")
        known = "".join(part.fingerprint() for part in each).encode()
        held_out["test"] = replace(
            Examples.joined(each), known_fingerprint=sha256(known).hexdigest()
        )
    elif test is not None:
        held_out["test"] = readings[1].examples(classes, encoding)[0]
    return FederatedDataset(data, held_out, encoding, classes, list(map(str, clients)), names=names)


class _Reading:
    """The clients' parts, or the test set's, read into memory or surveyed for streaming.

    A test set is given the training data's `encoding`.
    """

    def __init__(self, parts: Sequence[Part], encoding: Encoding | None) -> None:
        self.loader = loader = Loader(parts)
        self._survey: Survey | None = None
        is_tree = isinstance(encoding, TreeEncoding) if encoding else _is_tree(loader)
        if not is_tree and (kept := _kept(loader, stays_random=encoding is None)) is not None:
            self._inputs, self.targets = [k.inputs for k in kept], [k.targets for k in kept]
            several = next((k.inputs for k in kept if k.has_fields), None)
            self.encoding = encoding or _encoding_of(several or kept[0].inputs, bool(several))
            return
        first = _first(loader)
        if is_tree:
            self.encoding = encoding or TreeEncoding((), "float32", type(first) is tuple)
        else:
            self.encoding = encoding or _encoding_of(first, isinstance(first, Mapping | tuple))
        inputs = Streamed(loader, np.arange(len(loader)), self.encoding)
        if isinstance(self.encoding, TreeEncoding):
            inputs = suited_to_its_collation(inputs)
            self.encoding = replace(self.encoding, is_ragged=bool(inputs.longest))
        self._survey = survey(inputs)
        self.targets = self._survey.targets
        if encoding is None:
            log.info("The examples are read batch by batch.")

    def examples(self, classes: list[str] | None, encoding: Any = None) -> list[Examples]:
        """Return the checked examples of each part."""
        found = []
        for index, rows in enumerate(self.loader.rows_by_part()):
            name, targets = self.loader.parts[index].name, numbered(self.targets[index], classes)
            if self._survey is None:
                encoder = encoding or (self.encoding if isinstance(self.encoding, Fields) else None)
                inputs = (encoder.encode if encoder else as_tensor)(self._inputs[index])
                found.append(Examples(inputs, targets).checked(name))
            else:
                streamed = replace(self._survey.inputs[rows], classes=classes)
                checked = Examples(streamed, targets).checked(name)
                known = self._survey.digests[index].add(checked.targets)
                found.append(replace(checked, known_fingerprint=str(known)))
        return found


def _encoding_of(inputs: Any, has_fields: bool) -> Encoding:
    return Fields.of(inputs) if has_fields else Encoding.like(as_tensor(inputs))


def _first(loader: Loader, row: int = 0) -> Any:
    return loader.read([Order((row,))])[0][0]


def _has_collate_fn(part: Part) -> bool:
    return isinstance(part.collate, Collating) and part.collate.function is not None


def _is_tree(loader: Loader) -> bool:
    return any(
        is_sparse(part.collate.inputs)
        if isinstance(part.collate, Columns)
        else _has_collate_fn(part) or is_sparse(_first(loader, int(rows[0])))
        for part, rows in zip(loader.parts, loader.rows_by_part(), strict=True)
    )


def _kept(loader: Loader, stays_random: bool) -> list[Columns] | None:
    """Read each part into memory. Return None if they are too large, or are to stay random."""
    parts = list(zip(loader.parts, loader.rows_by_part(), strict=True))
    unread = [rows for part, rows in parts if not _is_in_memory(part)]
    sizes = [len(r) * sum(t.nbytes for t in tensors_in(_first(loader, int(r[0])))) for r in unread]
    loader.is_random |= bool(unread) and stays_random and has_own_generator(loader)
    if sum(sizes) > MOST_KEPT_BYTES:
        return None
    kept = []
    for part, rows in parts:
        if isinstance(part.collate, Columns):
            kept.append(part.collate)
            continue
        orders = [
            Order(tuple(r.tolist())) for r in np.split(rows, range(_BATCH, len(rows), _BATCH))
        ]
        batches = []
        for batch in loader.each(orders):
            if loader.is_random and stays_random:
                return None
            batches.append(batch)
        try:
            kept.append(Columns(*joined(batches)))
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"{part.name}'s examples differ in shape ({first_line(error)}). Give tensors of "
                "one shape, or a collate_fn that pads them."
            ) from error
    return kept


def _is_in_memory(part: Part) -> bool:
    dataset = part.dataset
    while type(dataset) is Subset:
        dataset = dataset.dataset
    return isinstance(part.collate, Columns) or type(dataset) is TensorDataset


def _with_one_collation(parts: list[Part]) -> list[Part]:
    """Return the parts with one `collate_fn`, and refuse any that batches differently.

    A pooled batch holds several clients' examples, so one function must serve all.
    """
    if (lead := next(filter(_has_collate_fn, parts), None)) is None:
        return parts
    same = [part._replace(collate=lead.collate) for part in parts]
    for part, changed in zip(parts, same, strict=True):
        order = [Order(tuple(range(min(PIECE, len(part.rows)))))]
        if part.collate != lead.collate and not (
            _has_collate_fn(part)
            and are_equal(*(Loader([p._replace(workers=0)]).read(order) for p in (part, changed)))
        ):
            raise InputError(
                f"{part.name} and {lead.name} make their batches differently. Give all clients one "
                "collate_fn, and move what differs into their Datasets."
            )
    return same
