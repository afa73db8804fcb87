"""The forms in which a Python program holds examples, each as a part that a loader can read."""

import copy
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import BatchSampler, DataLoader, Dataset, IterableDataset, default_collate

from fedlangevin.data.encoding import as_tensor, is_text
from fedlangevin.data.loading import Pair, Part
from fedlangevin.data.trees import SparseRows, is_sparse, joined, mapped, without_subclass
from fedlangevin.errors import InputError, first_line
from fedlangevin.randomness import seeded_globally

Data = Dataset[Any] | DataLoader[Any] | Sequence[Any] | Mapping[str, Any]
"""One pair of inputs and targets, a dict with `labels`, or a `Dataset` or `DataLoader` of such."""
Collate = Callable[[list[Any]], Any]

LABEL_KEYS = ("labels", "label")


def labelled(batch: Any) -> Pair:
    """Split a pair, or a dict with labels, into its inputs and its targets."""
    if isinstance(batch, Mapping) and (key := next((k for k in LABEL_KEYS if k in batch), None)):
        return {name: values for name, values in batch.items() if name != key}, batch[key]
    if not isinstance(batch, list | tuple) or len(batch) != 2:
        raise InputError(
            "give a pair (inputs, targets), a dict with `labels`, or a Dataset or DataLoader of "
            "such. Several inputs go into one tuple, as in ((tokens, lengths), targets)."
        )
    return batch[0], batch[1]


@dataclass(frozen=True)
class Collating:
    """A function from a list of examples to a batch's inputs and targets."""

    function: Collate | None
    unpack: Callable[[Any], Pair]

    def __call__(self, examples: list[Any]) -> Pair:
        if self.function is not None:
            inputs, targets = self.unpack(self.function(examples))
            inputs = mapped(without_subclass, inputs)
            return inputs, targets if targets is None or is_text(targets) else as_tensor(targets)
        inputs, targets = self.unpack(_stacked(examples))
        if isinstance(inputs, Mapping):  # A tokenised data set still has its text.
            inputs = {name: values for name, values in inputs.items() if not is_text_list(values)}
        return inputs, targets


def is_text_list(values: Any) -> bool:
    return isinstance(values, list) and isinstance(values[0], str)


class Columns:
    """Inputs and targets in memory, as a collate function that takes row numbers."""

    def __init__(self, inputs: Any, targets: Any) -> None:
        self.inputs, self.targets = inputs, targets
        self.has_fields = isinstance(inputs, Mapping) or _are_columns(inputs, len(targets))
        self._columns: Any = None

    def __call__(self, rows: list[int]) -> Pair:
        if self._columns is None:
            self._columns = self._indexable()
        inputs, targets = mapped(lambda column: column[torch.tensor(rows)], self._columns)
        return inputs, targets if isinstance(targets, torch.Tensor) else np.ravel(targets).tolist()

    def _indexable(self) -> Pair:
        def column(values: Any) -> Any:
            rows = SparseRows(values) if is_sparse(values) else as_tensor(values)
            if len(rows) != len(self.targets):
                raise InputError(
                    f"there are {len(rows)} inputs and {len(self.targets)} targets: give one "
                    "target for each input."
                )
            return rows

        if isinstance(self.inputs, Mapping):
            inputs: Any = {name: column(values) for name, values in self.inputs.items()}
        else:
            inputs = tuple(map(column, self.inputs)) if self.has_fields else column(self.inputs)
        return inputs, np.asarray(self.targets) if is_text(self.targets) else column(self.targets)


def is_data_set(data: Any) -> bool:
    return isinstance(data, Dataset | DataLoader) or hasattr(data, "with_format")


def as_part(
    data: Any, name: str, collate_fn: Collate | None, unpack: Callable[[Any], Pair] = labelled
) -> Part:
    rows: Sequence[int] | None = None
    workers = 0
    if isinstance(data, DataLoader) and data.batch_sampler is None:
        data = _all_batches(data, name)
    elif isinstance(data, DataLoader):
        rows, workers = _rows_of(data, name), data.num_workers
        collate_fn = collate_fn if data.collate_fn is default_collate else data.collate_fn
        data = data.dataset if is_data_set(data.dataset) else Indexed(data.dataset)
    elif not is_data_set(data) and collate_fn is not None:
        data = _as_examples(data)
    if hasattr(data, "with_format") and collate_fn is None and _is_unformatted(data):
        data = data.with_format("torch")  # Hugging Face's Dataset
    collate: Callable[[list[Any]], Pair] = Collating(collate_fn, unpack)
    if isinstance(data, IterableDataset) or (is_data_set(data) and not hasattr(data, "__len__")):
        with seeded_globally(0):  # It has no rows to ask for, so it is read once.
            data = Indexed(list(data))
    elif not is_data_set(data):
        try:
            collate = Columns(*labelled(data))
        except (InputError, TypeError) as error:
            raise InputError(f"{name}: {error}") from error
        data = range(len(collate.targets))
    rows = range(len(data)) if rows is None else rows
    if not rows:
        raise InputError(f"{name} has 0 inputs: leave it out.")
    return Part(name, data, rows, collate, workers)


class Indexed(Dataset[Any]):
    """Examples that are not to be taken for a pair of inputs and targets."""

    def __init__(self, examples: Any) -> None:
        self._examples = examples

    def __len__(self) -> int:
        return len(self._examples)

    def __getitem__(self, index: int) -> Any:
        return self._examples[index]


def _as_examples(data: Any) -> Any:
    """Return data that comes with a `collate_fn` as a data set of single examples.

    A list holds examples. A dict of columns, or a pair of equal lengths, is zipped into them.
    """
    if isinstance(data, Mapping):
        rows = zip(*data.values(), strict=True)
        return Indexed([dict(zip(data, row, strict=True)) for row in rows])
    if len(data) == 2 and (isinstance(data, tuple) or not isinstance(data[0], tuple | Mapping)):
        if not all(isinstance(part, Sized) for part in data):
            return Indexed(data)
        if isinstance(data[0], Mapping) or len(data[0]) != len(data[1]):
            return data
        return Indexed(list(zip(*data, strict=True)))
    return Indexed(data)


def _is_unformatted(data: Any) -> bool:
    return getattr(data, "format", {}).get("type") is None


def _are_columns(inputs: Any, count: int) -> bool:
    """Whether the inputs are several arrays, each with a row for every target.

    A list of arrays of one shape, with an entry for each target, is a list of examples instead.
    """
    if not isinstance(inputs, tuple | list):
        return False
    are_columns = all(getattr(part, "shape", ())[:1] == (count,) for part in inputs)
    return are_columns and (len(inputs) != count or len({part.shape for part in inputs}) > 1)


def _stacked(examples: list[Any]) -> Any:
    """Stack examples as torch's collation does, but into tuples, and sparse examples too."""
    first = examples[0]
    if isinstance(first, Mapping):
        return {key: _stacked([example[key] for example in examples]) for key in first}
    if isinstance(first, list | tuple):
        return tuple(_stacked(list(same)) for same in zip(*examples, strict=True))
    if is_sparse(first):
        return torch.stack(examples).coalesce()
    return default_collate(list(map(without_subclass, examples)))


def _rows_of(loader: DataLoader[Any], name: str) -> list[int] | None:
    """Return the rows that a loader samples, each once and in order; None if it is iterable.

    Shuffling and `drop_last` must not change the posterior.
    """
    if isinstance(loader.dataset, IterableDataset):
        return None
    sampler: Any = loader.sampler if loader.batch_size else _dropping_nothing(loader.batch_sampler)
    with seeded_globally(0):
        rows = sorted(map(int, sampler if loader.batch_size else (i for b in sampler for i in b)))
    if len(set(rows)) < len(rows):
        raise InputError(
            f"{name}'s sampler repeats examples, which would count them twice. Give its Dataset "
            "instead."
        )
    return rows


def _dropping_nothing(batch_sampler: Any) -> Any:
    if getattr(batch_sampler, "drop_last", False):
        (batch_sampler := copy.copy(batch_sampler)).drop_last = False
    return batch_sampler


def _all_batches(loader: DataLoader[Any], name: str) -> Any:
    """Join all the batches of a loader whose data set makes its own batches."""
    if isinstance(loader.sampler, BatchSampler):
        sampler = _dropping_nothing(loader.sampler)
        vars(loader := copy.copy(loader))["sampler"] = sampler  # A loader refuses the assignment.
    try:
        with seeded_globally(0):
            return joined(list(loader))
    except (RuntimeError, TypeError, IndexError) as error:
        raise InputError(
            f"{name}'s batches cannot be joined ({first_line(error)}). Give a Dataset of single "
            "examples, with a collate_fn."
        ) from error
