import errno
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from fedlangevin import InputError, load_run
from fedlangevin.config.declarations import CONFIGS
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.samplers.runtime.chain import Chain

SAMPLERS = sorted(path.stem for path in (CONFIGS / "sampler").glob("*.yaml"))


def curves(folder):
    """Every scalar in the event files, as (tag, step, value)."""
    return [
        (value.tag, event.step, value.simple_value)
        for path in Path(folder).glob("events.*")
        for event in LegacyEventFileLoader(str(path)).Load()
        for value in event.summary.value
        if value.HasField("simple_value") and "second" not in value.tag
    ]


def assert_same_run(one, other):
    first, second = load_run(one), load_run(other)
    assert first.status == second.status == "finished"
    assert torch.equal(first.samples(), second.samples())
    assert first.metrics | {"sampling_seconds": 0} == second.metrics | {"sampling_seconds": 0}
    assert curves(one) == curves(other) != []


@pytest.fixture
def signal_at(monkeypatch):
    """Send this process a signal during the n-th iteration from now, the warm start's included."""

    def arrange(n, number=signal.SIGTERM):
        advance, left = Chain.advance, [n]

        def counted(chain, limit):
            first = chain.iteration
            point = advance(chain, min(limit, first + left[0]) if left[0] > 0 else limit)
            left[0] -= chain.iteration - first
            if left[0] == 0:
                os.kill(os.getpid(), number)
            return point

        monkeypatch.setattr(Chain, "advance", counted)

    return arrange


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_every_sampler_resumes_bit_for_bit(sampler, blobs, command, signal_at):
    settings = (
        f"{blobs} sampler={sampler} chains=2 warm_start=none sampler.step_schedule=polynomial"
    )
    if sampler == "private_fald":
        settings += " sampler.step_schedule=constant sampler.step_size=1e-4"
    command(settings, "hydra.run.dir=whole")
    signal_at(32)
    said = command(settings, "hydra.run.dir=parts", status=128 + signal.SIGTERM)
    assert "iteration 32" in said and f"fedlangevin resume={Path.cwd()}/parts" in said
    assert load_run("parts").status == "interrupted"
    assert "Resuming at iteration 32" in command("resume=parts")
    assert_same_run("whole", "parts")


@pytest.mark.parametrize("stop", [14, 37])
@pytest.mark.slow
def test_the_default_sampler_resumes_from_within_its_tuning(stop, blobs, command, signal_at):
    settings = f"{blobs} model=mlp model.hidden=[4] sampler=kronecker_sghmc run.iterations=100"
    command(settings, "warm_start=none hydra.run.dir=whole")
    assert "held_out_nll" in load_run("whole").metrics
    signal_at(stop)
    command(settings, "warm_start=none hydra.run.dir=parts", status=143)
    command("resume=parts")
    assert_same_run("whole", "parts")


def test_gaussian_moments_resume(command, signal_at):
    settings = (
        "experiment=gaussian partition.clients=3 data.dimension=2 chains=3 run.iterations=200"
    )
    command(settings, "hydra.run.dir=whole")
    signal_at(77)
    command(settings, "hydra.run.dir=parts", status=143)
    command("resume=parts")
    assert_same_run("whole", "parts")


@pytest.mark.parametrize("warm_start", ["federated", "pooled"])
def test_resume_from_within_the_second_chain_s_warm_start(warm_start, blobs, command, signal_at):
    settings = (
        f"{blobs} model=mlp chains=2 warm_start={warm_start} warm_start.epochs=15 "
        "warm_start.cache=null"
    )
    command(settings, "hydra.run.dir=whole")
    signal_at(22 if warm_start == "pooled" else 47, signal.SIGINT)
    assert "of the warm start" in command(settings, "hydra.run.dir=parts", status=130)
    assert "already trained" in command("resume=parts")
    assert_same_run("whole", "parts")


@pytest.mark.slow
def test_a_finished_run_is_lengthened(blobs, command):
    fixed = "run.burn_in=6 run.thinning=1 run.log_every=1"
    command(blobs, fixed, "run.iterations=100 hydra.run.dir=whole")
    command(blobs, "hydra.run.dir=parts")
    assert "is finished" in command("resume=parts")
    command("resume=parts run.iterations=100")
    assert_same_run("whole", "parts")


@pytest.mark.slow
def test_what_would_change_the_chain_is_refused_and_nothing_is_touched(blobs, command):
    command(blobs, "hydra.run.dir=run")
    command(blobs, "sampler=sgd hydra.run.dir=sgd")

    def contents():
        return {
            p: p.read_bytes() for p in Path("run").rglob("*") if p.is_file() and p.name != "run.log"
        }

    before = contents()
    for override in (
        "sampler.p_c=0.1",
        "seed=1",
        "sampler=fald",
        "run.thinning=7",
        "model.hidden=[7]",
    ):
        assert "would change the chain" in command("resume=run", override, status=2)
    assert "shorten" in command("resume=run run.iterations=10", status=2)
    assert "cannot be lengthened" in command("resume=sgd run.iterations=90", status=2)
    assert "never overwritten" in command(blobs, "hydra.run.dir=run", status=2)
    assert "not a run folder" in command("resume=nowhere", status=2)
    with RunFolder("run").claimed(resume=True):
        assert "Another job" in command("resume=run run.iterations=90", status=2)
    data = dict(np.load("blobs.npz"))
    np.savez("moved.npz", **data)
    np.savez("blobs.npz", x=data["x"] + 1e-3, y=data["y"])
    assert "data has changed" in command("resume=run run.iterations=90", status=2)
    assert "data has changed" in command(
        "resume=run data.file=./blobs.npz run.checkpoint_every=9", status=2
    )
    assert contents() == before and not Path("nowhere").exists()
    command("resume=run run.iterations=90 data.file=moved.npz")


@pytest.mark.parametrize("writes", [5, 6, 7, 20, 21, 22, 23])
@pytest.mark.slow
def test_a_full_disk_loses_nothing(writes, blobs, command, monkeypatch):
    command(blobs, "hydra.run.dir=whole")
    calls = iter(range(10**6))

    def fsync(descriptor):
        if next(calls) >= writes:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        said = command(blobs, "hydra.run.dir=parts", status=1)
    assert "No space left" in said and "resume=" in said
    command("resume=parts")
    assert_same_run("whole", "parts")


@pytest.mark.slow
def test_truncated_files(blobs, command, signal_at):
    command(blobs, "hydra.run.dir=whole")
    signal_at(40)
    command(blobs, "hydra.run.dir=parts", status=143)
    os.truncate("parts/checkpoint.safetensors", 300)
    said = command("resume=parts")
    assert "damaged" in said and "Resuming at iteration 39" in said
    assert_same_run("whole", "parts")
    shard = sorted(Path("parts/draws").iterdir())[-1]
    os.truncate(shard, 100)
    with pytest.raises(InputError, match=f"{shard.name} is damaged.*Delete"):
        load_run("parts").samples()
    for checkpoint in Path("parts").glob("checkpoint*"):
        checkpoint.unlink()
    command("resume=parts")
    assert_same_run("whole", "parts")


@pytest.mark.slow
def test_sigkill_at_random_moments(blobs, command):
    settings = (
        f"{blobs} run.iterations=2500 run.checkpoint_every=50 warm_start.epochs=300 "
        "warm_start.cache=null"
    )
    command(settings, "hydra.run.dir=whole")
    moments, record = random.Random(0), Path("parts/run.json")
    for _ in range(3):
        before = record.stat().st_mtime_ns if record.exists() else None
        line = [
            sys.executable,
            "-m",
            "fedlangevin",
            *settings.split(),
            "resume=auto",
            "hydra.run.dir=parts",
        ]
        with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as job:
            while job.poll() is None and (
                not record.exists() or record.stat().st_mtime_ns == before
            ):
                time.sleep(0.01)
            if before is None:
                assert "Another job" in command(settings, "hydra.run.dir=parts", status=2)
            time.sleep(moments.uniform(0.5, 2.5))
            job.kill()
    command("resume=parts")
    assert_same_run("whole", "parts")


def test_a_diverged_run_stops_soon_and_keeps_what_it_had(command):
    small = (
        "experiment=gaussian partition.clients=3 data.dimension=2 chains=2 run.burn_in=0 "
        "run.thinning=1"
    )
    said = command(small, "sampler=lsd sampler.step_size=0.7 hydra.run.dir=run", status=3)
    assert "diverged by iteration" in said and "smaller sampler.step_size" in said
    run = load_run("run")
    assert run.status == "diverged" and 0 < run.samples().shape[1] < 200
    assert run.samples().isfinite().all()


def test_a_newer_format_is_refused(blobs, command):
    command(blobs, "hydra.run.dir=run")
    record = Path("run/run.json")
    files.write_json(record, json.loads(record.read_text()) | {"format": 2})
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        load_run("run")
