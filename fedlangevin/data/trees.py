"""Inputs that are no single dense tensor: several, sparse ones, or what a `collate_fn` makes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from fedlangevin.data.encoding import Encoding, as_tensor
from fedlangevin.devices import onto
from fedlangevin.errors import InputError


@dataclass(frozen=True)
class TreeEncoding(Encoding):
    """The encoding of inputs that reach the module unchanged."""

    kind = "tree"
    is_tuple: bool = False
    is_ragged: bool = False
    """Whether the targets, and so the outputs, differ in length between examples."""


@dataclass(frozen=True)
class Tree:
    """One call's inputs. A dict is passed by keyword, a tuple in order, and all else as it is."""

    content: Any
    count: int
    wanted: Tensor
    """Which of its `count` examples make the rows of the outputs."""

    @classmethod
    def whole(cls, content: Any, count: int) -> "Tree":
        return cls(content, count, torch.arange(count))

    def __len__(self) -> int:
        return len(self.wanted)

    def __getitem__(self, rows: Any) -> "Tree":
        return replace(self, wanted=self.wanted[rows])

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in tensors_in(self.content))

    def clone(self) -> "Tree":
        return self._mapped(lambda leaf: leaf.clone() if isinstance(leaf, Tensor) else leaf)

    def to(self, device: torch.device) -> "Tree":
        return self._mapped(lambda leaf: onto(leaf, device) if hasattr(leaf, "to") else leaf)

    def cpu(self) -> "Tree":
        return self.to(torch.device("cpu"))

    def feed(self, module: nn.Module, floats: torch.dtype) -> Any:
        def cast(leaf: Any) -> Any:
            values = leaf.data if isinstance(leaf, PackedSequence) else leaf
            is_float = isinstance(values, Tensor) and values.is_floating_point()
            return leaf.to(floats) if is_float else leaf

        content = mapped(cast, self.content)
        if isinstance(content, Mapping):
            return module(**content)
        return module(*content) if type(content) is tuple else module(content)

    def rows_of(self, outputs: Any) -> Any:
        """Return the `wanted` rows of the outputs, and refuse outputs without a row an example."""
        if not isinstance(outputs, Tensor):
            return outputs
        if self.count == 1 and outputs.shape[:1] != (1,):  # The model ends in `squeeze()`.
            outputs = outputs[None]
        if outputs.shape[:1] != (self.count,):
            raise InputError(
                f"The model gave shape {list(outputs.shape)} for {self.count} examples. Have it "
                "return a row for each, as with batch_first=True."
            )
        return outputs[self.wanted.to(outputs.device)]

    def _mapped(self, function: Callable[[Any], Any]) -> "Tree":
        return replace(self, content=mapped(function, self.content))


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, Mapping):
        return {key: mapped(function, branch) for key, branch in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(mapped(function, branch) for branch in tree)
    return function(tree)


def as_leaf(values: Any) -> Any:
    """Return an array of numbers as a plain tensor, and anything else as it is."""
    is_numeric = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
    return torch.as_tensor(values) if is_numeric else without_subclass(values)


def without_subclass(values: Any) -> Any:
    """Return a dense tensor's bare numbers, since a subclass may redefine joining and indexing."""
    is_dense = isinstance(values, Tensor) and values.layout == torch.strided
    return values.as_subclass(Tensor) if is_dense and type(values) is not Tensor else values


def tensors_in(tree: Any) -> Iterator[Tensor]:
    """Yield a tree's leaves as dense tensors: a sparse one's indices and values, a text's bytes."""
    if isinstance(tree, Mapping | list | tuple):
        for branch in tree.values() if isinstance(tree, Mapping) else tree:
            yield from tensors_in(branch)
    elif isinstance(tree, str):
        yield torch.tensor(list(tree.encode()), dtype=torch.uint8)
    elif is_sparse(tree):
        entries = tree.to_sparse_coo().coalesce()
        yield from (entries.indices(), entries.values())
    elif isinstance(tree, Tensor):
        yield tree


def is_sparse(tree: Any) -> bool:
    if isinstance(tree, Mapping | tuple):
        return any(map(is_sparse, tree.values() if isinstance(tree, Mapping) else tree))
    return isinstance(tree, Tensor) and tree.layout != torch.strided


def are_equal(one: Any, other: Any) -> bool:
    ones, others = list(tensors_in(one)), list(tensors_in(other))
    return len(ones) == len(others) and all(map(torch.equal, ones, others))


def joined(batches: Sequence[Any]) -> Any:
    """Join batches of the same structure into one batch."""
    first = batches[0]
    if isinstance(first, Mapping):
        return {key: joined([batch[key] for batch in batches]) for key in first}
    if is_sparse(first) and isinstance(first, Tensor):
        entries = torch.cat([batch.to_sparse_coo() for batch in batches]).coalesce()
        return entries.to_sparse(layout=first.layout)
    if not isinstance(first, list | tuple):
        return first if first is None else torch.cat(list(batches))
    if isinstance(first[0], str):
        return [word for batch in batches for word in batch]
    return tuple(joined(same) for same in zip(*batches, strict=True))


class SparseRows:
    """A sparse tensor whose rows, unlike with `index_select`, cost the same at any length."""

    def __init__(self, tensor: Tensor) -> None:
        self._layout, self._entries = tensor.layout, tensor.cpu().to_sparse_coo().coalesce()
        first = self._entries.indices()[0].contiguous()
        self._starts = torch.searchsorted(first, torch.arange(len(self) + 1))

    def __len__(self) -> int:
        return self._entries.shape[0]

    def __getitem__(self, rows: Tensor) -> Tensor:
        starts, counts = self._starts[rows], self._starts[rows + 1] - self._starts[rows]
        owners = torch.repeat_interleave(counts)
        taken = torch.arange(len(owners)) + (starts - counts.cumsum(0) + counts)[owners]
        indices = torch.cat([owners[None], self._entries.indices()[1:, taken]])
        shape = len(rows), *self._entries.shape[1:]
        values = self._entries.values()[taken]
        entries = torch.sparse_coo_tensor(indices, values, shape, check_invariants=False)
        return entries.coalesce().to_sparse(layout=self._layout)


@dataclass(frozen=True)
class Fields(Encoding):
    """The encoding of several input tensors as one row for each example.

    They are a dict, which a module takes by keyword, or a tuple, which it takes in order.
    """

    kind = "fields"
    names: Sequence[str] | None = None
    parts: Sequence[Encoding] = ()

    def __post_init__(self) -> None:
        parts: Sequence[Any] = self.parts  # From a run folder they come as plain data.
        vars(self)["parts"] = [Encoding(**p) if isinstance(p, dict) else p for p in parts]

    @classmethod
    def of(cls, inputs: Mapping[str, Any] | Sequence[Any]) -> "Fields":
        names = sorted(inputs) if isinstance(inputs, Mapping) else None
        tensors = list(map(as_tensor, _in_order(inputs, names)))
        dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors), torch.uint8)
        if dtype.is_floating_point and not all(tensor.is_floating_point() for tensor in tensors):
            dtype = torch.float64  # It holds whole numbers exactly.
        width = sum(math.prod(tensor.shape[1:]) for tensor in tensors)
        parts = list(map(Encoding.like, tensors))
        return cls((width,), str(dtype).removeprefix("torch."), names, parts)

    def encode(self, inputs: Any) -> Tensor:
        if self.names is None:
            fits = isinstance(inputs, tuple | list) and len(inputs) == len(self.parts)
        else:
            fits = isinstance(inputs, Mapping) and sorted(inputs) == list(self.names)
        if not fits:
            form = f"a dict of {', '.join(self.names)}" if self.names else "a tuple"
            raise InputError(f"This run's inputs are {form}: give these {len(self.parts)} tensors.")
        given = zip(self.parts, _in_order(inputs, self.names), strict=True)
        tensors = [part.encode(values).to(self.blank().dtype) for part, values in given]
        if len(lengths := sorted(set(map(len, tensors)))) > 1:
            raise InputError(f"The inputs have {lengths} rows: give each a row for every example.")
        return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)

    def blank(self) -> Tensor:
        """Return one input of ones, since a model may refuse a length or a mask of zeros."""
        return super().blank() + 1

    def made_up(self, random: np.random.Generator, count: int) -> Tensor:
        parts = [part.made_up(random, count).reshape(count, -1) for part in self.parts]
        return torch.cat(
            [(p if p.is_floating_point() else p | True).to(self.blank()) for p in parts], 1
        )

    def example(self, count: int) -> Any:
        columns = zip(self.split(super().example(count)), self.parts, strict=True)
        tensors = [c.reshape(count, *part.shape).to(part.blank()).clone() for c, part in columns]
        return tuple(tensors) if self.names is None else dict(zip(self.names, tensors, strict=True))

    def split(self, rows: Tensor) -> Sequence[Tensor]:
        return rows.split([math.prod(part.shape) for part in self.parts], 1)

    def feed(self, module: nn.Module, rows: Tensor, floats: torch.dtype) -> Any:
        dtypes = (getattr(torch, part.dtype) for part in self.parts)
        tensors = [
            columns.reshape(len(rows), *part.shape).to(floats if dtype.is_floating_point else dtype)
            for columns, part, dtype in zip(self.split(rows), self.parts, dtypes, strict=True)
        ]
        if self.names is None:
            return module(*tensors)
        return module(**dict(zip(self.names, tensors, strict=True)))


def fields_of(encoding: Encoding) -> Fields | None:
    return encoding if isinstance(encoding, Fields) else None


def _in_order(inputs: Any, names: Sequence[str] | None) -> Sequence[Any]:
    return inputs if names is None else [inputs[name] for name in names]
