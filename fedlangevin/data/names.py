"""Names that the clients' data carries: of a DataFrame's columns, and of a data set's classes.

Each site orders its own columns and numbers its own classes, so only the names can be compared.
"""

import copy
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset

from fedlangevin.data.forms import LABEL_KEYS, is_data_set
from fedlangevin.data.loading import Part
from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.randomness import seeded_globally

log = logging.getLogger(__name__)

INPUTS, TARGETS = "inputs", "targets"


@dataclass(frozen=True)
class Names:
    """The names of a run's columns and classes, as plain data that the run folder keeps."""

    columns: dict[str, list[str]] = field(default_factory=dict)
    """The order of each DataFrame's columns, by the frame's place in a client's data."""
    labels: dict[str, Any] = field(default_factory=dict)
    """Each class's label, by the class's name."""
    are_shown: bool = False
    """Whether the classes go by their names in the results."""

    @classmethod
    def of(cls, data_sets: Sequence[Any]) -> "Names":
        columns: dict[str, list[str]] = {}
        for data in data_sets:
            for place, frame in _frames(_by_role(data)):
                columns.setdefault(place, _columns_of(frame))
        leaves = [leaf for data in data_sets for leaf in _leaves(data)]
        each = list(filter(None, map(_labels_of, leaves)))
        labels = {name: label for own in each for name, label in own.items()}
        are_shown = any(map(_folders_of, leaves))
        if _disagree(each, labels, any(map(_is_relabelled, leaves))):
            complete = next((own for own in each if len(own) == len(labels)), None)
            labels = complete or {name: number for number, name in enumerate(sorted(labels))}
            are_shown = True
            log.info("The data sets number their classes differently, and are matched by name.")
        return cls(columns, labels, are_shown)

    def classes(self, count: int) -> list[str] | None:
        """Return the classes' names in the outputs' order; None unless each has one to show."""
        if not self.are_shown or sorted(map(str, self.labels.values())) != sorted(
            map(str, range(count))
        ):
            return None
        return sorted(self.labels, key=self.labels.__getitem__)

    def in_order(self, data: Any, owner: str) -> Any:
        """Put the DataFrames of a pair, or of a dict with labels, in the run's order of columns."""
        if not any(_frames(roles := _by_role(data))):
            return data
        warn_of_other_rows(roles[INPUTS], roles[TARGETS], owner)
        inputs, targets = (self.ordered(part, role, owner) for role, part in roles.items())
        return inputs, targets

    def ordered(self, values: Any, place: str, owner: str) -> Any:
        """Put the DataFrames of the `INPUTS` or the `TARGETS` in the run's order of columns."""
        if _is_frame(values):
            return _reordered(values, self.columns.get(place), owner)
        if not any(_frames(values)):
            return values
        parts = {key: self.ordered(v, f"{place}.{key}", owner) for key, v in _branches(values)}
        return parts if isinstance(values, Mapping) else type(values)(parts.values())

    def renumbered(self, part: Part) -> Part:
        """Return the part with the run's label for each of its classes."""
        return part._replace(dataset=self._renumbered(part.dataset, part.name))

    def _renumbered(self, dataset: Any, owner: str) -> Any:
        if isinstance(dataset, Subset):
            (dataset := copy.copy(dataset)).dataset = self._renumbered(dataset.dataset, owner)
        elif isinstance(dataset, ConcatDataset):
            dataset = copy.copy(dataset)
            dataset.datasets = [self._renumbered(part, owner) for part in dataset.datasets]
        elif self.labels and not (own := _labels_of(dataset)).items() <= self.labels.items():
            if unknown := sorted(own.keys() - self.labels.keys()):
                raise InputError(
                    f"{owner} has the class {unknown[0]!r}, which is none of this run's: "
                    f"{', '.join(list(self.labels)[:20])}. Rename it, or leave it out."
                )
            if _is_relabelled(dataset) and any(map(_is_no_number, own.values())):
                raise InputError(
                    f"{owner} gives a class another label than the other data does. Give every "
                    "data set the same classes, or leave out its target_transform."
                )
            return _Renumbered(dataset, {label: self.labels[n] for n, label in own.items()})
        return dataset


def warn_of_other_rows(inputs: Any, targets: Any, owner: str) -> None:
    """Warn if inputs and targets have the same index in different orders.

    They are not reordered: either order could be right, since an index may have been reset.
    """
    one, other = (getattr(part, "index", None) for part in (inputs, targets))
    if one is None or other is None or not (hasattr(one, "isin") and hasattr(other, "isin")):
        return
    if len(one) == len(other) and one.is_unique and not one.equals(other) and one.isin(other).all():
        log.warning(
            "%s's inputs and targets have the same index in another order, and are paired by "
            "position. To pair them by index, give targets.loc[inputs.index].",
            owner,
        )


class _Renumbered(Dataset[Any]):
    def __init__(self, dataset: Any, labels: dict[int, int]) -> None:
        self._dataset, self._labels = dataset, labels

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: int) -> Any:
        example = self._dataset[index]
        if isinstance(example, Mapping):
            key = next(key for key in LABEL_KEYS if key in example)
            return {**example, key: self._label(example[key])}
        return example[0], self._label(example[1]), *example[2:]

    def _label(self, own: Any) -> Any:
        label = self._labels.get(int(own), int(own))  # A label such as −100 has no name.
        return torch.full_like(own, label) if isinstance(own, torch.Tensor) else type(own)(label)


def _disagree(each: list[dict[str, Any]], labels: dict[str, Any], is_relabelled: bool) -> bool:
    """Whether the data sets give one class two labels, or two classes one label.

    The second is allowed if they are relabelled, since a user's transform may do it on purpose.
    """
    if any(not own.items() <= labels.items() for own in each):
        return True
    return not is_relabelled and len(set(labels.values())) < len(labels)


def _leaves(data: Any) -> Iterator[Any]:
    if isinstance(data, Subset | DataLoader):
        yield from _leaves(data.dataset)
    elif isinstance(data, ConcatDataset):
        for part in data.datasets:
            yield from _leaves(part)
    elif is_data_set(data):
        yield data


def _labels_of(dataset: Any) -> dict[str, Any]:
    """Return each class's label by its name, or nothing if the data set names no classes.

    An image folder's labels are read from its examples, which the user may have relabelled.
    """
    if folders := _folders_of(dataset):
        try:
            with seeded_globally(0):
                found = {name: dataset[row][1] for name, row in folders.items()}
            return {name: _plain(label) for name, label in found.items()}
        except Exception:  # Reading the data fails later, with the example's number.
            return {}
    features = getattr(dataset, "features", None)
    if isinstance(features, Mapping):  # Hugging Face's ClassLabel
        names = next((getattr(features[k], "names", ()) for k in LABEL_KEYS if k in features), ())
    elif _is_relabelled(dataset):
        return {}
    elif isinstance(numbers := getattr(dataset, "class_to_idx", None), Mapping):
        return {str(name): _plain(number) for name, number in numbers.items()}
    else:
        names = ()
    return {str(name): number for number, name in enumerate(names)}


def _folders_of(dataset: Any) -> dict[str, int]:
    """Return the row of one example of each class, for a data set like `DatasetFolder`."""
    try:
        depth = len(Path(dataset.root).parts)
        rows = {Path(path).parts[depth]: row for row, (path, _) in enumerate(dataset.samples)}
        return rows if rows.keys() <= dataset.class_to_idx.keys() else {}
    except (AttributeError, TypeError, ValueError, IndexError):
        return {}


def _is_relabelled(dataset: Any) -> bool:
    return getattr(dataset, "target_transform", None) is not None


def _plain(label: Any) -> Any:
    """Return a label as a whole number, or else as text by which two labels can be compared."""
    values = [label] if isinstance(label, str) else torch.as_tensor(label).flatten().tolist()
    is_whole = len(values) == 1 and not isinstance(label, str) and float(values[0]).is_integer()
    return int(values[0]) if is_whole else str(values)


def _is_no_number(label: Any) -> bool:
    return not isinstance(label, int)


def _by_role(data: Any) -> dict[str, Any]:
    if isinstance(data, Mapping) and (key := next((k for k in LABEL_KEYS if k in data), None)):
        return {INPUTS: {name: v for name, v in data.items() if name != key}, TARGETS: data[key]}
    is_pair = isinstance(data, tuple | list) and len(data) == 2
    return {INPUTS: data[0], TARGETS: data[1]} if is_pair else {}


def _branches(values: Any) -> list[tuple[Any, Any]]:
    if isinstance(values, Mapping):
        return list(values.items())
    return list(enumerate(values)) if type(values) is tuple else []


def _frames(values: Any, place: str = "") -> Iterator[tuple[str, Any]]:
    if _is_frame(values):
        yield place, values
    for key, branch in _branches(values):
        yield from _frames(branch, f"{place}.{key}".lstrip("."))


def _is_frame(values: Any) -> bool:
    """Whether this is a pandas or polars DataFrame whose columns are named, not just numbered."""
    if not (hasattr(values, "columns") and hasattr(values, "to_numpy")):
        return False
    return list(values.columns) != list(range(len(values.columns)))


def _columns_of(frame: Any) -> list[str]:
    return list(map(str, frame.columns))


def _reordered(frame: Any, wanted: list[str] | None, owner: str) -> Any:
    own = _columns_of(frame)
    if wanted is None or own == wanted:
        return frame
    if not set(wanted) <= set(own):
        own, wanted = list(map(canonical, own)), list(map(canonical, wanted))
    if not set(own) & set(wanted) and len(own) == len(wanted):
        log.warning("%s's columns have other names than the run's, and go by position.", owner)
        return frame
    if odd := [name for name in wanted if own.count(name) != 1 or wanted.count(name) != 1]:
        fault = "more than one" if odd[0] in own else "no"
        raise InputError(
            f"{owner} has {fault} column {odd[0]!r}. Give every DataFrame the same columns, in any "
            "order; or give arrays, which go by position."
        )
    return frame[[frame.columns[own.index(name)] for name in wanted]]
