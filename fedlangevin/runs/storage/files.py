"""Files that are whole or absent, and that hold nothing executable."""

import io
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError

from fedlangevin.errors import InputError, first_line
from fedlangevin.records import Tensors, pack, unpack


class DamagedFileError(InputError):
    def __init__(
        self, path: Path, cause: Exception, remedy: str = "Restore it from a copy."
    ) -> None:
        super().__init__(f"{path} is damaged or missing ({first_line(cause)}). {remedy}")


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, (json.dumps(_finite(value), indent=1) + "\n").encode())


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise DamagedFileError(path, error) from error


def write_array(path: Path, array: np.ndarray) -> None:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def write_tensors(path: Path, tensors: Tensors, numbers: Any = None) -> None:
    write_atomically(path, pack(tensors, numbers))


def read_tensors(path: Path, remedy: str = "Restore it from a copy.") -> tuple[Tensors, Any]:
    try:
        return unpack(path.read_bytes())
    except (OSError, ValueError, SafetensorError) as error:
        raise DamagedFileError(path, error, remedy) from error
