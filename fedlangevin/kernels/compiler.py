"""Building C++ with the machine's compiler, once for each source and kind of processor."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

log = logging.getLogger(__name__)

_FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-fno-strict-aliasing"]
_FLAGS += ["-fno-trapping-math", "-fno-math-errno"]
# Named sets rather than -march=native: machines of a cluster may share the cache.
_INSTRUCTIONS = {
    "AVX512": ["-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mfma", "-mbmi"],
    "AVX2": ["-mavx2", "-mfma", "-mbmi"],
}
_NO_OPENMP = (
    "The C++ compiler has no OpenMP, so the kernels for a CPU use one core. For all cores, install "
    "GCC and name it, as in CXX=g++-14."
)
_NO_COMPILER = (
    "No C++ compiler could build the kernels for a CPU, so small networks run up to four times "
    "slower. Install GCC or Clang, and name it in CXX; on Windows, use WSL."
)


def has_wide_vectors() -> bool:
    return torch.backends.cpu.get_cpu_capability() in _INSTRUCTIONS


def address(tensor: Tensor | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if tensor is None else tensor.data_ptr())


@functools.cache
def load(*headers: str, entry_points: str = "") -> ctypes.CDLL | None:
    """Return the library built from these headers beside this file, or None if the build fails."""
    paths = [Path(__file__).with_name(f"{name}.hpp") for name in ("vectors", *headers)]
    source = "".join(path.read_text(encoding="utf-8") for path in paths) + entry_points
    instructions = _INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), [])
    command = [os.environ.get("CXX", "c++"), *_FLAGS, *instructions, "-shared", "-fPIC"]
    with suppress(OSError, subprocess.CalledProcessError):
        return _built(source, [*command, "-fopenmp"])
    with suppress(OSError, subprocess.CalledProcessError):
        library = _built(source, command)
        _say_once(_NO_OPENMP)
        return library
    _say_once(_NO_COMPILER)
    return None


def _built(source: str, command: list[str]) -> ctypes.CDLL:
    key = hashlib.sha256(repr((source, command, platform.machine())).encode()).hexdigest()[:24]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fedlangevin"
    for kept in cache.glob(f"{key}-*.so") if os.access(cache, os.R_OK) else ():
        with suppress(OSError):
            # Loading a damaged library would kill the process, so its name holds its checksum.
            if kept.name == _name_of(kept, key):
                return ctypes.CDLL(str(kept))
            kept.unlink()
    try:
        cache.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True)
    except OSError:  # If the cache cannot be written to, each run builds the library again.
        scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch as folder:
        built = Path(folder, f"{key}.so")
        line = [*command, "-x", "c++", "-", "-o", str(built)]
        subprocess.run(line, input=source.encode(), capture_output=True, check=True)
        if built.is_relative_to(cache):
            built = built.replace(cache / _name_of(built, key))
        return ctypes.CDLL(str(built))


def _name_of(library: Path, key: str) -> str:
    return f"{key}-{hashlib.sha256(library.read_bytes()).hexdigest()[:16]}.so"


@functools.cache
def _say_once(text: str) -> None:
    log.info("%s", text)
