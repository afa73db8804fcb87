"""Real processes on loopback, started as torchrun starts them."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from fedlangevin import load_run

pytestmark = pytest.mark.slow

SETTINGS = (
    "data=sites data.root=sites partition.clients=7 model=mlp model.hidden=[5] chains=2 device=cpu "
    "sampler.p_c=0.3 sampler.q_c=0.1 sampler.step_size=1e-3 sampler.batch_size=4 "
    "warm_start.epochs=4 warm_start.cache=null run.peer_timeout=60"
)


def write_sites(root, clients):
    Path(root).mkdir(parents=True)
    for index, name in [*((c, f"client_{c}") for c in clients), (9, "test")]:
        random = np.random.default_rng(index)
        y = random.integers(1 + index % 3, size=3 + 4 * index)
        np.savez(Path(root, name), x=random.standard_normal((len(y), 4)) + np.eye(3, 4)[y], y=y)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start_ranks(count, overrides, folders=None, module="fedlangevin"):
    port = free_port()
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "OMP_NUM_THREADS": "1",
    }
    if sys.platform == "linux":
        shared["GLOO_SOCKET_IFNAME"] = "lo"
    return [
        subprocess.Popen(
            [sys.executable, "-m", module, *overrides.split()],
            env=os.environ | shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)},
            cwd=folders[rank] if folders else None,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(count)
    ]


def finish(ranks, status=0):
    try:
        outputs = [rank.communicate(timeout=240)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [status] * len(ranks), outputs
    assert "Traceback" not in "".join(outputs)
    return outputs


def assert_same_chain(one, other):
    first, second = load_run(one), load_run(other)
    torch.testing.assert_close(first.samples(), second.samples(), atol=2e-4, rtol=0)
    assert first.samples().std(1).median() > 0 and first.metrics.keys() == second.metrics.keys()
    for key in ("rounds", "bytes_up", "warm_start_bytes_up", "step_size", "nll"):
        one, other = (run.metrics.get(key) or 0 for run in (first, second))
        assert one == pytest.approx(other, 1e-4), key


def test_three_ranks_with_only_their_own_files_give_the_one_process_chain(command):
    settings = (
        f"{SETTINGS} sampler.tau=0.5 sampler.step_size=auto run.iterations=100 hydra.run.dir=run"
    )
    write_sites("sites", range(7))
    command(settings)
    for rank, own in enumerate([range(2), range(2, 4), range(4, 7)]):
        write_sites(f"machine{rank}/sites", own)
    finish(start_ranks(3, settings, [f"machine{rank}" for rank in range(3)]))
    assert_same_chain("run", "machine0/run")
    assert not Path("machine1/run").exists() and not Path("machine2/run").exists()


def test_torchrun_on_two_ranks(blobs, command):
    settings = f"{blobs} sampler=fald sampler.tau=0 warm_start.cache=null"
    command(settings, "hydra.run.dir=alone")
    port = free_port()
    torchrun = (
        f"-m torch.distributed.run --master-addr=127.0.0.1 --master-port={port} --nproc-per-node=2"
    )
    subprocess.run(
        [sys.executable, *f"{torchrun} -m fedlangevin {settings}".split()], check=True, timeout=240
    )
    (folder,) = Path("outputs/arrays").iterdir()
    assert_same_chain("alone", folder)


def test_a_killed_rank_ends_the_job_and_another_number_of_ranks_resumes_it(command):
    length = "run.iterations=200 run.checkpoint_every=10 run.log_every=50 run.thinning=20"
    settings = f"{SETTINGS} model.engine=loop {length}"
    write_sites("sites", range(7))
    command(settings, "hydra.run.dir=alone")
    ranks = start_ranks(3, f"{settings} hydra.run.dir=run")
    while ranks[0].poll() is None and not Path("run/draws").exists():
        time.sleep(0.01)
    ranks[1].kill()
    ranks[1].communicate()
    assert all("lost contact" in output for output in finish([ranks[0], ranks[2]], status=1))
    assert "Resuming at iteration" in finish(start_ranks(2, "resume=run"))[0]
    assert_same_chain("alone", "run")


def test_every_federated_sampler_and_built_in_experiment_runs_on_ranks(command):
    """One pair of processes takes all the jobs in turn, as starting them is the slow part."""
    write_sites("sites", range(7))
    mine = f"{SETTINGS} run.iterations=12 run.thinning=3 sampler.local_steps=3"
    mine += " sampler.surrogate_steps=5"
    samplers = ["lsd", "hmc", "qlsd", "qlsd_pp", "dglmc", "fsgld"]
    mine += " run.log_every=5 run.checkpoint_every=6 sampler.leapfrog_steps=2 warm_start=none"
    jobs = {name: f"{mine} sampler={name} sampler.step_size=1e-4" for name in samplers}
    jobs["titanic"] = "experiment=titanic run.iterations=100 warm_start.epochs=0.2 run.log_every=50"
    jobs["pooled"] = "run.iterations=4 sampler.p_c=1 warm_start=pooled warm_start.epochs=1"
    jobs["fed_sghmc"] = f"{SETTINGS} sampler=fed_sghmc sampler.step_size=auto run.iterations=40"
    jobs["kronecker"] = f"{SETTINGS} sampler=kronecker_sghmc run.iterations=100"
    # Orthogonalising magnifies the rounding of the sums, so this one is short.
    jobs["kronecker_fald"] = f"{SETTINGS} sampler=kronecker_fald run.iterations=16 run.burn_in=4"
    jobs["kronecker_fald"] += " run.availability=0.8"
    shutil.copy(Path(__file__).parents[2] / "docs/examples/patients.csv", ".")
    jobs["regression"] = (
        "experiment=regression data.file=patients.csv data.formula='outcome~age+(1|site)' "
        "run.iterations=20"
    )
    jobs["gaussian"] = "experiment=gaussian partition.clients=5 chains=3 run.iterations=20"
    shutil.copy(Path(__file__).parents[1] / "released/programs.py", ".")
    jobs["stepwise"] = f"{mine} sampler._target_=programs.ClippedFALD"
    lines = [
        f"{job} warm_start.cache=null hydra.run.dir=ranks/{name}" for name, job in jobs.items()
    ]
    lines.append("resume=ranks/qlsd_pp run.iterations=18")
    Path("several.py").write_text(SEVERAL % (lines, [free_port() for _ in lines]))
    finish(start_ranks(2, "", module="several"))
    for name, job in jobs.items():
        command(job, f"warm_start.cache=null hydra.run.dir=alone/{name}")
    command("resume=alone/qlsd_pp run.iterations=18")
    for name in jobs:
        assert_same_chain(f"alone/{name}", f"ranks/{name}")
    alone, ranks = (load_run(f"{where}/titanic").metrics for where in ("alone", "ranks"))
    for key in ("tv", "hpd_error", "other_rounds"):
        assert ranks[key] == pytest.approx(alone[key], rel=1e-2)


SEVERAL = """
import os, sys
from fedlangevin.cli.main import main
for line, port in zip(%r, %r):
    sys.argv[1:], os.environ["MASTER_PORT"] = line.split(), str(port)
    main()
"""


@pytest.mark.parametrize("choice", ["sampler=sgld", "warm_start=pooled"])
def test_what_pools_the_user_s_data_is_refused_on_several_ranks(choice, blobs):
    outputs = finish(start_ranks(2, f"{blobs} {choice}"), status=2)
    assert all("cannot run on several ranks" in output for output in outputs)
