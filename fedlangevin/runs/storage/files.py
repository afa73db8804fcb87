"""Files that are whole or absent and hold nothing executable; checkpoints of them; and locks."""

import errno
import io
import json
import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file

from fedlangevin.errors import InputError, first_line
from fedlangevin.records import Tensors, pack, unpack

_MOST_COPIED_BYTES = 2**26
"""Larger files are written from, and mapped into, the tensors' own memory."""


class DamagedFileError(InputError):
    def __init__(
        self, path: Path, cause: Exception, remedy: str = "Restore it from a copy."
    ) -> None:
        super().__init__(f"{path} is damaged or missing ({first_line(cause)}). {remedy}")


@contextmanager
def _atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write, which then replaces `path` in one step."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with _atomically(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, (json.dumps(_finite(value), indent=1) + "\n").encode())


def _finite(value: Any) -> Any:
    """Replace every NaN and infinity by None, since JSON has neither."""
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


@contextmanager
def writing_rows(path: Path, count: int) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends rows to an array's file, which will have `count` of them."""
    with _atomically(path) as partial, partial.open("wb") as file:

        def write(rows: np.ndarray) -> None:
            if not file.tell():
                shape = count, *rows.shape[1:]
                header = {"descr": rows.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(rows.tobytes())

        yield write


def write_tensors(path: Path, tensors: Tensors, numbers: Any = None) -> None:
    if sum(tensor.nbytes for tensor in tensors.values()) <= _MOST_COPIED_BYTES:
        write_atomically(path, pack(tensors, numbers))
        return
    separate, seen = {}, set()
    for name, tensor in tensors.items():  # The format refuses two names for one storage.
        place = tensor.untyped_storage().data_ptr()
        separate[name] = tensor.detach().to("cpu", copy=place in seen).contiguous()
        seen.add(place)
    with _atomically(path) as partial:
        partial.touch()
        usual_mode = partial.stat().st_mode
        try:
            save_file(separate, partial, {"numbers": json.dumps(numbers)})
        except SafetensorError as error:
            raise OSError(errno.EIO, first_line(error), str(path)) from error
        with suppress(OSError):  # Not every file system has modes.
            partial.chmod(usual_mode)  # The library lets only the owner read its files.


def read_tensors(path: Path, remedy: str = "Restore it from a copy.") -> tuple[Tensors, Any]:
    try:
        if path.stat().st_size <= _MOST_COPIED_BYTES:
            return unpack(path.read_bytes())
        with safe_open(path, "pt") as file:
            numbers = json.loads((file.metadata() or {}).get("numbers", "null"))
        return load_file(path), numbers
    except (OSError, ValueError, SafetensorError) as error:
        raise DamagedFileError(path, error, remedy) from error


log = logging.getLogger(__name__)


class Checkpoint:
    """The newest state, and the one before it in case the newest is damaged."""

    def __init__(self, path: Path) -> None:
        self._newest, self._previous = path, path.with_suffix(".previous.safetensors")

    def save(self, tensors: Tensors, numbers: Any) -> None:
        if self._newest.exists():
            self._newest.replace(self._previous)
        write_tensors(self._newest, tensors, numbers)

    def load(self) -> tuple[Tensors, Any] | None:
        for path in (self._newest, self._previous):
            if path.exists():
                try:
                    return read_tensors(path, "That part of the run is computed again.")
                except DamagedFileError as error:
                    log.warning("%s", error)
                    path.replace(path.with_suffix(".damaged"))
        return None

    def forget(self) -> None:
        self._newest.unlink(missing_ok=True)
        self.forget_previous()

    def forget_previous(self) -> None:
        self._previous.unlink(missing_ok=True)


_UNSUPPORTED = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS}


class Lock:
    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, filelock.FileLock(path)

    def acquire(self, seconds: float = 0) -> bool:
        """Wait up to `seconds` for the lock, and return whether the work may begin.

        Some network file systems have no locks: there it warns, and returns True.
        """
        try:
            self._lock.acquire(timeout=seconds)
        except filelock.Timeout:
            return False
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
                raise
            log.warning(
                "The file system of %s has no locks. Make sure that no other job writes there.",
                self.path.parent,
            )
        return True

    def release(self) -> None:
        self._lock.release()
