"""A copy of a user's module that reaches none of the original's layers."""

import copy
import types
from collections.abc import Callable, Container
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch._C._functorch import is_batchedtensor
from torch.overrides import TorchFunctionMode

from fedlangevin.errors import InputError, first_line
from fedlangevin.networks.tensors import shared_parameters

_Holder = TypeVar("_Holder")


def private_copy(holder: _Holder, module: nn.Module, sampled: Container[str]) -> _Holder:
    """Return a deep copy of `holder`, which is the module or an object that holds it.

    Large frozen parameters become new objects on the same memory. So the copy can move or replace
    them, but must never write to them.
    """
    if any(isinstance(layer, torch.jit.ScriptModule) for layer in module.modules()):
        raise InputError(
            "The weights of a TorchScript module cannot be swapped for draws. Give the module "
            "from which it was scripted or traced."
        )
    frozen = shared_parameters(module, sampled).values()
    known: dict[int, Any] = {id(p): nn.Parameter(p.detach(), requires_grad=False) for p in frozen}
    attributes = [value for layer in module.modules() for value in _attributes(layer)]
    known |= _left_by_passes([value for value in attributes if isinstance(value, Tensor)])
    try:
        copied = copy.deepcopy(holder, memo := dict(known))
    except Exception:  # An attribute such as a lock or an open file is shared instead.
        known |= {id(value): value for value in attributes if not _can_copy(value, known)}
        try:
            copied = copy.deepcopy(holder, memo := dict(known))
        except Exception as error:
            raise InputError(
                f"The model cannot be copied ({first_line(error)}). Make copy.deepcopy work on it."
            ) from error
    for layer in memo[id(module)].modules() if id(module) in memo else ():
        _rebind(vars(layer), memo, depth=2)
    return copied


def unshare_written(module: nn.Module, sampled: Container[str], run: Callable[[], Any]) -> bool:
    """Give a copy its own memory for each shared weight to which a pass would write.

    Return whether that is done, which it is not if the pass fails.
    """
    shared = {_memory(p): p for p in shared_parameters(module, sampled).values()}
    while shared:
        try:
            with _Guarding(shared):
                run()
            break
        except _WriteError as stopped:
            weight = shared.pop(stopped.args[0])
            weight.data = weight.data.clone()
        except Exception:  # The caller's own pass will say why.
            return False
    return True


class _WriteError(Exception):
    """A pass was about to write to the memory at this address."""


class _Guarding(TorchFunctionMode):
    def __init__(self, addresses: Container[int]) -> None:
        super().__init__()
        self._addresses = addresses

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        target = args[0] if writes and args else kwargs.get("out")
        if isinstance(target, Tensor) and _memory(target) in self._addresses:
            raise _WriteError(_memory(target))
        return function(*args, **kwargs)


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)


def _attributes(layer: nn.Module) -> list[Any]:
    """Return a layer's attributes other than modules and parameters.

    Its lists, tuples and dicts, one of which holds its buffers, are replaced by their entries.
    """
    found: list[Any] = []
    for value in vars(layer).values():
        entries = value.values() if isinstance(value, dict) else value
        found += entries if isinstance(value, dict | list | tuple) else [value]
    return [value for value in found if not isinstance(value, nn.Module | nn.Parameter)]


def _left_by_passes(tensors: list[Tensor]) -> dict[int, Tensor | None]:
    """Return, by `id`, what a copy gets in place of the tensors that a forward pass has left.

    A recurrent layer keeps the weights that it last used, as do pruning and the older weight_norm,
    and a user's layer may keep anything. The next pass makes them anew.
    """
    replaced: dict[int, Tensor | None] = {}
    for tensor in tensors:
        if is_batchedtensor(tensor):  # It has no values outside of `vmap`.
            replaced[id(tensor)] = None
        # A view of a chain that has moved since raises an error at `is_leaf` and at `detach`.
        elif tensor.requires_grad and (tensor._is_view() or not tensor.is_leaf):
            replaced[id(tensor)] = tensor.data.clone()
    return replaced


def _can_copy(value: Any, known: dict[int, Any]) -> bool:
    with suppress(Exception):
        return isinstance(value, types.MethodType) or copy.deepcopy(value, dict(known)) is not None
    return False


def _rebind(table: Any, memo: dict[int, Any], depth: int) -> None:
    """Point the functions in this dict or list at the copied layers and tensors.

    `deepcopy` keeps a function as it is, and with it the layers that it has closed over.
    """
    for key, value in list(table.items() if isinstance(table, dict) else enumerate(table)):
        if isinstance(value, types.FunctionType):
            table[key] = _rebound(value, memo)
        elif isinstance(value, dict | list) and depth and memo.get(id(value)) is not value:
            _rebind(value, memo, depth - 1)


def _rebound(function: types.FunctionType, memo: dict[int, Any]) -> types.FunctionType:
    def its_copy(value: Any) -> Any:
        return memo.get(id(value), value) if isinstance(value, nn.Module | Tensor) else value

    def cell(old: Any) -> Any:
        with suppress(ValueError):  # The cell is empty.
            if (new := its_copy(old.cell_contents)) is not old.cell_contents:
                return types.CellType(new)
        return old

    closure, defaults = function.__closure__ or (), function.__defaults__ or ()
    cells, arguments = tuple(map(cell, closure)), tuple(map(its_copy, defaults))
    if list(map(id, cells + arguments)) == list(map(id, closure + defaults)):
        return function
    new = types.FunctionType(function.__code__, function.__globals__, None, arguments, cells)
    new.__kwdefaults__ = function.__kwdefaults__
    return new
