"""The clients' data as a Python program holds it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from fedlangevin.data.dataset import Clients, Divided, Examples
from fedlangevin.data.encoding import Encoding, as_tensor
from fedlangevin.data.fields import Fields
from fedlangevin.errors import InputError, first_line
from fedlangevin.randomness import seeded_globally

Data = Dataset[Any] | DataLoader[Any] | Sequence[Any] | Mapping[str, Any]
"""One pair of inputs and targets, a dict with `labels`, or a `Dataset` or `DataLoader` of such."""

_LABEL_KEYS = ("labels", "label")
_BATCH = 256


def divided(clients: Sequence[Data] | Mapping[Any, Data], test: Data | None) -> Divided:
    named = clients if isinstance(clients, Mapping) else dict(enumerate(clients))
    if not named:
        raise InputError("There are no clients: give one data set for each.")
    sources = [(f"Client {name}", data) for name, data in named.items()]
    sources += [] if test is None else [("The test set", test)]
    pairs = [_pair(data, source) for source, data in sources]
    words = {str(word) for _, targets in pairs if _is_text(targets) for word in np.ravel(targets)}
    classes = sorted(words) or None
    fields = next((Fields.of(x) for x, y in pairs if _has_fields(x, y)), None)
    parts = [
        Examples(fields.encode(x) if fields else as_tensor(x), numbered(y, classes)).checked(source)
        for (source, _), (x, y) in zip(sources, pairs, strict=True)
    ]
    data = Clients.of(parts[: len(named)], len(named))
    encoding = Encoding.like(data.examples.inputs)
    held_out = {}
    if test is not None:
        held_out["test"] = Examples(encoding.encode(parts[-1].inputs), parts[-1].targets)
    return Divided(data, held_out, fields or encoding, classes)


def numbered(targets: Any, classes: Sequence[str] | None) -> Tensor:
    """Labels in text become their positions in `classes`."""
    if not _is_text(targets):
        return as_tensor(targets)
    words, places = np.unique(np.asarray(targets).astype(str), return_inverse=True)
    if unknown := [str(word) for word in words if word not in (classes or ())]:
        raise InputError(f"The label {unknown[0]!r} is none of this run's classes: correct it.")
    numbers = torch.tensor([(classes or []).index(word) for word in words])
    return numbers[places].view(np.shape(targets))


def _is_text(targets: Any) -> bool:
    if isinstance(targets, Tensor):
        return False
    are_words = [isinstance(value, str) for value in np.asarray(targets, object).flat]
    if any(are_words) and not all(are_words):
        raise InputError("Some labels are text, and others missing or numbers: make them all text.")
    return any(are_words)


def _has_fields(inputs: Any, targets: Any) -> bool:
    """A list that has an entry for each target is one of examples."""
    if not isinstance(inputs, tuple | list):
        return isinstance(inputs, Mapping)
    count = len(targets)
    are_columns = all(getattr(part, "shape", ())[:1] == (count,) for part in inputs)
    return are_columns and (len(inputs) != count or len({part.shape for part in inputs}) > 1)


def _pair(data: Any, source: str) -> tuple[Any, Any]:
    if hasattr(data, "with_format"):  # Hugging Face's Dataset
        data = data.with_format("torch")[:]
    elif isinstance(data, Dataset | DataLoader):
        data = _read(data, source)
    if isinstance(data, Mapping) and (key := next((k for k in _LABEL_KEYS if k in data), None)):
        return {name: values for name, values in data.items() if name != key}, data[key]
    if not isinstance(data, list | tuple) or len(data) != 2:
        raise InputError(
            f"{source} must be a pair (inputs, targets), a dict with `labels`, or a Dataset or "
            "DataLoader of such."
        )
    return data[0], data[1]


def _read(data: Dataset[Any] | DataLoader[Any], source: str) -> Any:
    with seeded_globally(0):  # Its transforms may be random.
        loader = DataLoader(data, _BATCH) if isinstance(data, Dataset) else _whole(data, source)
        try:
            if not (batches := list(loader)):
                raise InputError(f"{source} is empty: leave it out.")
            return _joined(batches)
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"{source}'s examples do not make a batch ({first_line(error)}). Give tensors, "
                "padded to one length."
            ) from error


def _whole(loader: DataLoader[Any], source: str) -> DataLoader[Any]:
    """The loader's examples, each once: shuffling and `drop_last` must not change the posterior."""
    rows = None
    if loader.batch_sampler is None:  # The data set makes its own batches.
        return loader
    if not isinstance(loader.dataset, IterableDataset):
        is_batched = loader.batch_size is None
        rows = [i for rows in loader.batch_sampler for i in rows] if is_batched else loader.sampler
        rows = sorted(map(int, rows))
        if len(set(rows)) < len(rows):
            raise InputError(
                f"{source}'s sampler repeats examples, which would count them twice. Give its "
                "Dataset instead."
            )
    return DataLoader(loader.dataset, _BATCH, sampler=rows, collate_fn=loader.collate_fn)


def _joined(batches: Sequence[Any]) -> Any:
    first = batches[0]
    if isinstance(first, Mapping):
        return {key: _joined([batch[key] for batch in batches]) for key in first}
    if not isinstance(first, list | tuple):
        return torch.cat(list(batches))
    if isinstance(first[0], str):
        return [word for batch in batches for word in batch]
    return tuple(_joined(same) for same in zip(*batches, strict=True))
