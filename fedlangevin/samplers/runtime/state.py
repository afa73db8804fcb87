"""A state as plain tensors and numbers, for a checkpoint that any number of sites can resume."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from fedlangevin import records
from fedlangevin.config.settings import STORED_NAMES
from fedlangevin.records import Tensors

_SHARED = ("preconditioner", "root")
"""An optimizer's entries of which all clients have one copy."""

Saved = tuple[Tensors, dict[str, Any]]


def fields_of(state: object) -> dict[str, Any]:
    """Return the fields of a typed state, except the loss, which is only for the curves."""
    assert is_dataclass(state)
    return {
        entry.name: getattr(state, entry.name) for entry in fields(state) if entry.name != "loss"
    }


def save(values: Mapping[str, object]) -> Saved:
    """Split these values into tensors and plain data, for a checkpoint.

    What is not data, such as the batches, is left out: the state's owner builds it again.
    """
    tensors: Tensors = {}
    plain: dict[str, Any] = {}
    for name, value in _as_stored(values).items():
        if isinstance(value, Optimizer):
            saved = value.state_dict()
            entries = {
                _key(name, i, k): v for i, of in saved["state"].items() for k, v in of.items()
            }
            groups = [
                {k: v for k, v in _as_stored(group).items() if k != "params"}
                for group in saved["param_groups"]
            ]
            for part, more in zip((tensors, plain), save(entries | {name: groups}), strict=True):
                part.update(more)
        elif isinstance(value, Tensor):
            tensors[name] = value
        else:
            with suppress(TypeError):
                data = value.state_dict() if isinstance(value, LRScheduler) else value
                data = list(data) if isinstance(data, deque | set) else data
                plain[name] = records.split(data, tensors, f"{name}/")
    return tensors, plain


def restore(
    state: object, saved: Saved, names: set[str], block: range, clients: int, device: torch.device
) -> None:
    """Put these `names` back into a freshly started state."""
    tensors, plain = saved
    # Nested tensors go to the device whole. Of the others, only the block's part does.
    nested = {name: value.to(device, copy=True) for name, value in tensors.items() if "/" in name}
    values: dict[str, Any] = {name: records.join(v, nested) for name, v in plain.items()} | tensors
    values = _as_named(values, names)
    optimizers = {k: v for k in names if isinstance(v := getattr(state, k, None), Optimizer)}
    moved = {id(x) for optimizer in optimizers.values() for x in _parameters(optimizer)}

    def of_block(value: object, like: object) -> Any:
        if not isinstance(value, Tensor):
            return value
        if value.ndim == 3 and len(block) < clients == value.shape[1]:
            value = value[:, block.start : block.stop]
        if isinstance(like, Tensor) and value.ndim == like.ndim == 3 and value.shape[1] == 1:
            value = value.expand(-1, like.shape[1], -1)
        return value.to(device, copy=True)

    for name in (names & values.keys()) - optimizers.keys():
        fresh = getattr(state, name, None)
        if isinstance(fresh, LRScheduler):
            fresh.load_state_dict(values[name])
        elif isinstance(fresh, dict | set | deque) and isinstance(values[name], dict | list):
            fresh.clear()  # In place, so that it keeps its type, default and length.
            (fresh.extend if isinstance(fresh, deque) else fresh.update)(values[name])
        elif isinstance(fresh, Tensor) and id(fresh) in moved:
            fresh.detach().copy_(of_block(values[name], fresh))
        else:
            setattr(state, name, of_block(values[name], fresh))
    for name, optimizer in optimizers.items():
        loaded = optimizer.state_dict()
        for group, stored in zip(loaded["param_groups"], values.get(name, ()), strict=False):
            group.update(_as_named(stored, group.keys()))
        for index, x in enumerate(_parameters(optimizer)):
            entries = records.under(_key(name, index, ""), values)
            loaded["state"][index] = {
                k: of_block(v, None if k in _SHARED else x)
                for k, v in entries.items()
                if "/" not in k
            }
        optimizer.load_state_dict(loaded)


def compact(x: Tensor) -> Tensor:
    """Return one client's copy if all agree, as after a round. It then serves any number."""
    return x[:, :1] if x.ndim == 3 and torch.equal(x, x[:, :1].expand_as(x)) else x


def merge(
    by_site: Sequence[Tensors], blocks: Sequence[int], side_by_side: Callable[..., Tensor]
) -> Tensors:
    """Merge the states of all sites, which hold `blocks` clients each, into one."""
    merged = {}
    for name, first in by_site[0].items():
        parts = [tensors[name] for tensors in by_site]
        is_common = first.ndim != 3 or first.shape[1] not in (1, blocks[0])
        if is_common or all(part.shape[1] == 1 and torch.equal(part, first) for part in parts):
            merged[name] = first
        else:
            filled = [p.expand(-1, n, *p.shape[2:]) for p, n in zip(parts, blocks, strict=True)]
            merged[name] = side_by_side(filled)
    return merged


def _as_stored(values: Mapping[str, object]) -> dict[str, object]:
    return {STORED_NAMES.get(name, name): value for name, value in values.items()}


def _as_named(stored: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Undo `_as_stored`, for the values that go by these names."""
    renamed = {STORED_NAMES.get(name, name): name for name in names}
    return {renamed.get(name, name): value for name, value in stored.items()}


def _key(optimizer: str, parameter: int, entry: str) -> str:
    return f"{optimizer}{f'[{parameter}]' if parameter else ''}.{entry}"


def _parameters(optimizer: Optimizer) -> list[Tensor]:
    return [x for group in optimizer.param_groups for x in group["params"]]
