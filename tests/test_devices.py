"""Machines that differ from this one: their accelerators, compilers and file systems."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import filelock
import numpy as np
import pytest
import torch

from fedlangevin import InputError, devices, load_run
from fedlangevin.federation.torchrun import check_own_gpu
from fedlangevin.kernels import compiler
from fedlangevin.models import mlp
from fedlangevin.runs.feasibility import require_memory
from tests.small_problems import network, random_clients

ROOT = Path(__file__).parents[1]
needs_a_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")


@pytest.fixture(autouse=True)
def _nothing_said_yet():
    devices._warn_once.cache_clear()
    compiler._say_once.cache_clear()


@pytest.mark.parametrize(
    "file, part",
    [
        ("jobs", "kinds_of_job or own_tensors"),
        ("jobs", "not (kinds_of_job or own_tensors)"),
        ("faults", ""),
    ],
)
@pytest.mark.slow
def test_whole_jobs_on_a_simulated_accelerator(file, part):
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot have a device that is written in Python")
    line = [sys.executable, "-m", "pytest", "-q", "--tb=short", f"tests/accelerator/{file}.py"]
    line += ["-k", part, "--basetemp", Path("scratch").absolute()]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "_fault_of", lambda _: None)
    with mock.patch.dict(os.environ):
        yield


def test_cublas_gets_its_workspace_as_soon_as_a_gpu_is_chosen(two_gpus):
    os.environ.pop("CUBLAS_WORKSPACE_CONFIG", None)
    devices.choose_device("cpu")
    assert "CUBLAS_WORKSPACE_CONFIG" not in os.environ
    devices.choose_device("cuda")
    assert os.environ["CUBLAS_WORKSPACE_CONFIG"] == ":4096:8"
    os.environ["CUBLAS_WORKSPACE_CONFIG"] = ":16:8"
    devices.choose_device("cuda")
    assert os.environ["CUBLAS_WORKSPACE_CONFIG"] == ":16:8"


def test_the_ranks_of_a_machine_never_share_a_gpu(two_gpus, command):
    os.environ |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "RANK": "0", "LOCAL_RANK": "0"}
    assert "2 ranks on one GPU" in command("device=cuda:1", status=2)
    os.environ["LOCAL_RANK"] = "1"
    assert devices.choose_device("cuda").index == 1
    check_own_gpu(devices.choose_device("cuda"))
    os.environ |= {"LOCAL_WORLD_SIZE": "1", "LOCAL_RANK": "0"}
    check_own_gpu(devices.choose_device("cuda:1"))


def test_what_an_earlier_job_left_in_torch_s_cache_counts_as_free(monkeypatch):
    card = {"free": 10**9, "cached": 7 * 10**9}
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (card["free"], 9 * 10**9))
    monkeypatch.setattr(
        torch.cuda, "empty_cache", lambda: card.update(free=sum(card.values()), cached=0)
    )
    with pytest.raises(InputError, match=r"8\.00 GB is free"):
        require_memory(9 * 10**9, torch.device("cuda"), "The chains", "Lower chains.")


def test_a_card_that_torch_cannot_see_is_named(monkeypatch, caplog):
    Path("cards/0000:01:00.0").mkdir(parents=True)
    monkeypatch.setattr(devices, "_NVIDIA_CARDS", Path("cards"))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.choose_device("auto").type == "cpu" and not caplog.text
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert devices.choose_device("auto").type == "cpu" and "NVIDIA's driver" in caplog.text
    with pytest.raises(InputError, match="NVIDIA's driver"):
        devices.choose_device("cuda")


def test_a_card_for_which_torch_has_no_kernels_is_named(monkeypatch, caplog):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", fail)
    assert devices.choose_device("auto").type == "cpu" and "no kernel image" in caplog.text


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch is older")
@pytest.mark.parametrize(
    "choice",
    [
        "b.fp32_precision = 'tf32'",
        "b.cudnn.conv.fp32_precision = 'ieee'; b.cuda.matmul.fp32_precision = 'tf32'",
        "torch.set_float32_matmul_precision('medium')",
    ],
)
@pytest.mark.slow
def test_the_user_s_choice_of_precision_is_set_aside_and_put_back(choice):
    program = f"""
import torch
from fedlangevin.devices import full_float32
b = torch.backends
{choice}
now = lambda: [kind.fp32_precision for kind in (b.cuda.matmul, b.cudnn.conv, b.mkldnn.matmul)]
before = now()
with full_float32():
    assert set(now()) <= {{"ieee", "none"}}
assert now() == before and "tf32" in before
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_an_accelerator_s_run_is_deterministic_and_leaves_torch_as_it_was(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    with devices.repeatable(torch.device("cuda")):
        assert torch.are_deterministic_algorithms_enabled() and not torch.backends.cudnn.benchmark
    assert not torch.are_deterministic_algorithms_enabled() and torch.backends.cudnn.benchmark
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    with devices.repeatable(torch.device("cuda")):
        assert not torch.backends.cudnn.benchmark


@pytest.mark.parametrize("is_native", [True, False])
def test_bfloat16_without_its_instructions_is_called_slow(is_native, monkeypatch, caplog):
    monkeypatch.setattr(devices.platform, "machine", lambda: "x86_64")
    for check in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"):
        monkeypatch.setattr(torch.cpu, check, lambda: is_native)
    network(mlp((5,), 3), random_clients((5,)), precision="bfloat16")
    assert ("no instructions for bfloat16" in caplog.text) != is_native


@needs_a_compiler
def test_a_compiler_without_openmp_and_a_read_only_cache_still_serve(monkeypatch, caplog):
    apple = Path("clang").absolute()
    apple.write_text('#!/bin/sh\ncase "$*" in *-fopenmp*) exit 1;; esac\nexec c++ "$@"\n')
    apple.chmod(0o755)
    monkeypatch.setenv("CXX", str(apple))
    monkeypatch.setenv("XDG_CACHE_HOME", str(apple / "no folder"))
    monkeypatch.setattr(compiler, "load", compiler.load.__wrapped__)
    assert network(mlp((5,), 3), random_clients((5,))).engine.name == "compiled"
    assert compiler.load() and caplog.text.count("use one core") == 1


@needs_a_compiler
def test_a_compiled_run_resumes_where_there_is_no_compiler(blobs, command, monkeypatch):
    line = f"{blobs} model=mlp sampler=fald run.burn_in=4 run.thinning=4"
    assert "compiled engine" in command(line, "run.iterations=90 hydra.run.dir=whole")
    command(line, "hydra.run.dir=parts")
    monkeypatch.setattr(compiler, "load", lambda *_, **__: None)
    assert "differ by rounding" in command("resume=parts run.iterations=90")
    torch.testing.assert_close(load_run("parts").samples(), load_run("whole").samples())


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(code, blobs, command, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert "has no locks" in command(blobs, "sampler=fald hydra.run.dir=run")
    assert np.isfinite(load_run("run").metrics["nll"])


@pytest.mark.slow
def test_a_read_only_home_does_not_stop_the_diagnostics():
    Path("file").touch()
    program = (
        "import numpy; from fedlangevin.runs.evaluation import diagnostics as d; "
        "x = numpy.random.default_rng(0).normal(size=(2, 99, 1)); "
        "assert d.each_of(x)['r_hat'] < 1.1; d.to_arviz({'x': x})"
    )
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(Path("file/home").absolute()))
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=os.environ | home, check=True)
