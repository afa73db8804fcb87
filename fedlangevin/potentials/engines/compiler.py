"""Building C++ with the machine's compiler, once for each source and kind of processor."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import subprocess
import tempfile
from pathlib import Path

import torch

from fedlangevin.errors import first_line
from fedlangevin.potentials.engines.base import UnsupportedError

log = logging.getLogger(__name__)

_FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-fno-strict-aliasing", "-fno-trapping-math"]
# Named sets rather than -march=native: machines of a cluster may share the cache.
_INSTRUCTIONS = {
    "AVX512": ["-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mfma", "-mbmi"],
    "AVX2": ["-mavx2", "-mfma", "-mbmi"],
}


@functools.cache
def load(source: str) -> ctypes.CDLL:
    instructions = _INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), [])
    command = [os.environ.get("CXX", "c++"), *_FLAGS, *instructions, "-fopenmp", "-shared", "-fPIC"]
    key = hashlib.sha256(repr((source, command, platform.machine())).encode()).hexdigest()[:24]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fedlangevin"
    library = cache / f"{key}.so"
    try:
        if not library.exists():
            cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cache) as scratch:
                built = Path(scratch) / library.name
                subprocess.run(
                    [*command, "-x", "c++", "-", "-o", str(built)],
                    input=source.encode(),
                    capture_output=True,
                    check=True,
                )
                built.replace(library)
        return ctypes.CDLL(str(library))
    except (OSError, subprocess.CalledProcessError) as error:
        log.info("This model runs faster on a CPU if a C++ compiler with OpenMP is installed.")
        raise UnsupportedError(f"the C++ compiler failed ({first_line(error)})") from error
