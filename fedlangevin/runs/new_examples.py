"""The examples that a program hands to a finished run, in any form that `sample` takes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import torch

from fedlangevin.data.dataset import refuse_not_finite
from fedlangevin.data.encoding import Encoding
from fedlangevin.data.forms import (
    LABEL_KEYS,
    Collate,
    Collating,
    Columns,
    Indexed,
    as_part,
    is_data_set,
    labelled,
)
from fedlangevin.data.loading import Loader, Order, Pair, Part
from fedlangevin.data.names import INPUTS, Names
from fedlangevin.data.streamed import MOST_KEPT_BYTES, Streamed, pieces
from fedlangevin.data.survey import suited_to_its_collation, survey
from fedlangevin.data.trees import Fields, Tree, TreeEncoding
from fedlangevin.errors import InputError

_OWNER = "The data"
_PLACEHOLDERS: tuple[Callable[[Any], Any], ...] = (
    lambda _: 0,
    lambda _: torch.tensor(0),
    lambda tokens: torch.zeros(len(tokens), dtype=torch.long),
    lambda tokens: [0] * len(tokens),
)
"""Labels for an input that has none, in the forms that a `collate_fn` may expect."""


@dataclass(frozen=True)
class ExampleReader:
    """The one reader behind all methods of a run. `as_one_batch` wraps collated inputs."""

    encoding: Encoding
    names: Names
    collate_fn: Collate | None
    as_one_batch: Callable[[Any], Tree]

    def read(self, data: Any, targets: Any = None, needs_targets: bool = False) -> Pair:
        """Return the encoded inputs, with these `targets`, or the data's own, or None."""
        if self._holds_examples(data):
            try:
                return self._examples(data, targets, needs_targets)
            except InputError:
                if self.collate_fn is not None and type(data) is tuple and len(data) == 2:
                    with suppress(InputError, TypeError):  # It may be a batch with its targets.
                        return self.as_one_batch(data[0]), data[1]
                raise
        inputs = self.names.ordered(data, INPUTS, _OWNER)
        if not isinstance(self.encoding, TreeEncoding):
            return self._encoded(inputs), targets
        if needs_targets and targets is None:  # A collated batch has none.
            with suppress(InputError, TypeError):
                return self._examples(data, None, True)
        try:
            return self.as_one_batch(inputs), targets
        except InputError:
            if self.collate_fn is not None:
                with suppress(InputError, TypeError):
                    return self._examples(data, targets, needs_targets)
            raise

    def _holds_examples(self, data: Any) -> bool:
        """Whether it is plainly data as `sample` takes it, and not one batch of inputs."""
        if is_data_set(data) or (self.collate_fn is not None and isinstance(data, list)):
            return True
        if isinstance(data, Mapping):
            has_labels = any(key in data for key in LABEL_KEYS)
            return has_labels and isinstance(self.encoding, Fields | TreeEncoding)
        if not isinstance(data, tuple | list) or len(data) != 2:
            return False
        if isinstance(self.encoding, TreeEncoding):
            takes_two = self.encoding.is_tuple and not isinstance(data[0], tuple | list)
            return not takes_two and (isinstance(data, tuple) or self.collate_fn is None)
        with suppress(InputError):
            self.encoding.encode(self.names.ordered(data, INPUTS, _OWNER))
            return False
        return hasattr(data[1], "__len__")

    def _encoded(self, inputs: Any) -> torch.Tensor:
        encoded = self.encoding.encode(inputs)
        refuse_not_finite(encoded, "The input")
        return encoded

    def _examples(self, data: Any, targets: Any, needs_targets: bool) -> Pair:
        if targets is not None and self.collate_fn and isinstance(data, list):
            with suppress(InputError, TypeError):  # The collate_fn may pad or number the targets.
                return self._read(self._part((data, targets)))
        inputs, its_own = self._read(_first_that_collates(self._readings(data, needs_targets)))
        return inputs, its_own if targets is None else targets

    def _readings(self, data: Any, needs_targets: bool) -> Iterator[Part]:
        """Yield the ways to read the data, the likeliest first."""
        shapes = [data]
        if self.collate_fn and isinstance(data, list | tuple) and len(data) == 2:
            is_pair = needs_targets or isinstance(data, tuple)  # Else it is two examples.
            shapes = [data, Indexed(data)] if is_pair else [Indexed(data), data]
        for part in map(self._part, shapes):
            collate = part.collate
            if not isinstance(collate, Collating) or collate.function is None:
                yield part
                continue
            # A collate_fn could take an array's first two entries for an input and its label.
            if not (is_bare := collate.function is self.collate_fn and _is_one_input(part)):
                yield part
            for placeholder in _PLACEHOLDERS:
                function = partial(_with_placeholders, collate.function, placeholder)
                yield part._replace(collate=Collating(function, _without_targets))
            if is_bare:
                yield part

    def _part(self, data: Any) -> Part:
        unpack = partial(_with_or_without_targets, self.encoding)
        ordered = self.names.in_order(data, _OWNER)
        return self.names.renumbered(as_part(ordered, _OWNER, self.collate_fn, unpack))

    def _read(self, part: Part) -> Pair:
        encoding = self.encoding
        if isinstance(part.collate, Columns) and not isinstance(encoding, TreeEncoding):
            return self._encoded(part.collate.inputs), part.collate.targets
        inputs = Streamed(Loader([part]), np.arange(len(part.rows)), encoding)
        if isinstance(encoding, TreeEncoding):
            inputs = suited_to_its_collation(inputs, encoding.is_ragged)
        inputs, (targets,), _ = survey(inputs)
        if inputs.is_tree or len(inputs) * encoding.blank().nbytes > MOST_KEPT_BYTES:
            return inputs, targets
        return torch.cat(list(pieces(inputs, 256))), targets


def _first_that_collates(parts: Iterator[Part]) -> Part:
    """Return the first part whose leading examples make a batch, or raise the first's error."""
    errors = []
    for part in parts:
        try:
            if not isinstance(part.collate, Columns):
                _leading(part)
            return part
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _leading(part: Part, count: int = 3) -> Any:
    order = Order(tuple(range(min(count, len(part.rows)))))
    return Loader([part._replace(workers=0)]).read([order])[0]


def _is_one_input(part: Part) -> bool:
    """Whether an example is a lone array, text or sequence, with no place for a label."""
    examples = _leading(part._replace(collate=_as_they_are), 16)[0]
    if all(isinstance(example, list) and len(example) == 2 for example in examples):
        return all(isinstance(example[0], Number) for example in examples)
    return isinstance(examples[0], list | str | np.ndarray | torch.Tensor)


def _as_they_are(examples: list[Any]) -> Pair:
    return examples, None


def _with_placeholders(collate_fn: Any, label_of: Callable[[Any], Any], examples: list[Any]) -> Any:
    def completed(example: Any) -> Any:
        if not isinstance(example, Mapping):
            return example, label_of(example[0] if type(example) is tuple else example)
        return {**example, **dict.fromkeys(LABEL_KEYS, label_of(next(iter(example.values()))))}

    return collate_fn(list(map(completed, examples)))


def _without_targets(batch: Any) -> Pair:
    if isinstance(batch, Mapping):
        return {name: values for name, values in batch.items() if name not in LABEL_KEYS}, None
    return labelled(batch)[0], None


def _with_or_without_targets(encoding: Encoding, batch: Any) -> Pair:
    if isinstance(batch, Mapping):
        return labelled(batch) if batch.keys() & set(LABEL_KEYS) else (dict(batch), None)
    if type(batch) not in (list, tuple):
        return batch, None
    is_tuple = encoding.names is None if isinstance(encoding, Fields) else False
    if (is_tuple or getattr(encoding, "is_tuple", False)) and type(batch[0]) not in (list, tuple):
        return tuple(batch), None
    return (batch[0], None) if len(batch) == 1 else labelled(batch)
