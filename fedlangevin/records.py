"""States and messages as tensors and JSON. Nothing in them is ever executed."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from fedlangevin.config.settings import Record

Tensors = dict[str, Tensor]


def split(value: Any, tensors: Tensors, path: str) -> Any:
    """Return `value` as JSON, and put its tensors into `tensors`.

    Raise a TypeError if it is not data.
    """
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Tensor | np.ndarray):
        tensors[path] = value if isinstance(value, Tensor) else torch.from_numpy(value.copy())
        return {"tensor" if isinstance(value, Tensor) else "array": path}
    if isinstance(value, range):
        return {"range": [value.start, value.stop]}
    if type(value) in (list, tuple):
        items = [split(item, tensors, f"{path}.{index}") for index, item in enumerate(value)]
        return {type(value).__name__: items}
    if isinstance(value, dict):
        return {"dict": split(list(value.items()), tensors, path)}
    if isinstance(value, Record) and dataclasses.is_dataclass(value):
        return {Record.name_of(type(value)): split(value.to_wire(), tensors, path)}
    raise TypeError(f"{path} is a {type(value).__name__}")


def join(plain: Any, tensors: Tensors, kind_named: Callable[..., Any] = Record.kind_named) -> Any:
    """Rebuild the value that `split` took apart."""
    if not isinstance(plain, dict):
        return plain
    ((kind, content),) = plain.items()
    if kind in ("tensor", "array"):
        return tensors[content] if kind == "tensor" else tensors[content].cpu().numpy()
    if kind == "range":
        return range(*content)
    if kind in ("list", "tuple"):
        items = [join(item, tensors, kind_named) for item in content]
        return items if kind == "list" else tuple(items)
    if kind == "dict":
        return dict(join(content, tensors, kind_named))
    return kind_named(kind)(**join(content, tensors, kind_named))


def pack(tensors: Tensors, numbers: Any = None) -> bytes:
    """Serialise the tensors as safetensors, with `numbers` as JSON in the header."""
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    return safetensors.torch.save(copies, {"numbers": json.dumps(numbers)})


def encode(value: Any) -> bytes:
    tensors: Tensors = {}
    return pack(tensors, split(value, tensors, "message"))


def unpack(content: bytes) -> tuple[Tensors, Any]:
    tensors = safetensors.torch.load(content)
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return tensors, json.loads(header.get("__metadata__", {}).get("numbers", "null"))


def as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def as_bytes(buffer: Tensor) -> bytes:
    return buffer.cpu().numpy().tobytes()


def prefixed(prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in values.items()}


def under(prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    """Return the entries whose names start with `prefix`, without it. This undoes `prefixed`."""
    return {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
