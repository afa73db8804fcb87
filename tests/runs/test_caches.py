"""A damaged file in a cache is made again."""

import ctypes
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from fedlangevin.kernels import compiler
from fedlangevin.runs.warm_starts.cache import CachedStart


@pytest.mark.skipif(not shutil.which("c++"), reason="There is no C++ compiler.")
def test_a_cut_off_kernel_is_built_again_and_never_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(ctypes, "CDLL", lambda path: Path(path).read_bytes())
    job = 'extern "C" int seven() { return 7; }', ["c++", "-shared", "-fPIC"]
    whole = compiler._built(*job)
    (library,) = tmp_path.rglob("*.so")
    library.write_bytes(whole[:1000])
    assert len(compiler._built(*job)) == len(whole)


def test_a_warm_start_with_a_changed_byte_is_forgotten(tmp_path, caplog):
    stored = CachedStart(path := tmp_path / "start.safetensors")
    stored.save({"x": torch.ones(4)}, {"epoch": 3})
    assert stored.load()[1] == {"epoch": 3}
    path.write_bytes(path.read_bytes()[:-1] + b"\0")
    assert load_file(path)["x"].sum() != 4
    assert stored.load() is None and "damaged" in caplog.text
