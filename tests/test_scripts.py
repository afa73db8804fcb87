"""scripts/check-device, scripts/reproduce and the benchmark."""

import math
import os
import subprocess
import sys
from pathlib import Path

import check_device
import dependencies
import device_checks
import forecast
import pytest
import torch
from benchmarks import iterations, peer, stored, workload
from benchmarks.timing import Result

from fedlangevin import graphs
from fedlangevin.models import lenet5

SCRIPTS, CPU = Path(__file__).parents[1] / "scripts", torch.device("cpu")


def script(name, *arguments):
    environment = {k: v for k, v in os.environ.items() if k != "FEDLANGEVIN_VENV"}
    environment |= {"PYTHON": sys.executable, "PIP_NO_INDEX": "1"}
    line = [SCRIPTS / name, *arguments]
    return subprocess.run(line, capture_output=True, text=True, env=environment)


def reported(**checks):
    has_passed = check_device.report(["A heading."], checks, Path("report.md"))
    return has_passed, Path("report.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("is_stale", [False, True])
def test_a_check_whose_graph_is_dropped_is_never_ok(is_stale, monkeypatch):
    def capture(work, device):
        results = work()
        return lambda: is_stale or results[0].copy_(work()[0]), results

    def check():
        replays = graphs.Replays("the doubling")
        for k in range(1, 13):
            (doubled,) = replays.run("", lambda x: [2 * x], torch.tensor([float(k)]))
        yield "It doubles.", doubled.item() == 24

    monkeypatch.setitem(graphs.CAPTURES, "cpu", capture)
    has_passed, page = reported(doubling=check)
    assert has_passed == ("| ok |" in page) == ("Every check passed" in page) == (not is_stale)
    assert f"Graph of the doubling: {'dropped' if is_stale else 'captured'}" in page


def test_the_checks_go_on_after_a_missing_module_and_after_an_error():
    has_passed, page = reported(
        first=lambda: __import__("no_such_package"),
        second=lambda: 1 / 0,
        third=lambda: [device_checks.at_most("A distance", math.nan, 1), ("a | b", True)],
    )
    assert not has_passed and "Not passed: 1 skipped, 2 failed." in page
    assert "needs the module no_such_package" in page and r"| ok | third | a \| b |" in page


def test_a_missing_package_is_named_as_pip_knows_it(monkeypatch):
    assert dependencies.missing() == []
    absent = ("hydra-core", "tqdm")
    monkeypatch.setattr(
        dependencies.metadata, "distributions", lambda name: [name] * (name not in absent)
    )
    assert "pip install hydra-core tqdm`" in check_device.heading(CPU)[1]


@pytest.mark.slow
def test_the_exact_answer_notices_a_tenth_too_much_variance():
    settings = device_checks._EXACT["KroneckerSGHMC"] | {"temperature": 1.1}
    findings = device_checks.exact_answer("KroneckerSGHMC", settings, CPU)
    assert [passes for _, passes in findings] == [True, False]


@pytest.mark.slow
def test_check_device_passes_with_the_current_interpreter():
    done = script("check-device", "--device", "cpu")
    assert done.returncode == 0 and "Installing" not in done.stderr, done.stdout + done.stderr
    assert f"torch {torch.__version__}" in Path("outputs/device.md").read_text(encoding="utf-8")


def test_the_forecast_counts_refreshes_and_each_warm_start_once(monkeypatch):
    monkeypatch.setattr(forecast, "paces", lambda overrides: (0.01, 1.0))
    sweep = "sampler=fald,vr_fald_star seed=0,1 chains=1 run.iterations=1000 data.examples=160 "
    sweep += "partition=iid partition.clients=2 sampler.batch_size=8 model=logistic "
    sweep += "warm_start=pooled warm_start.epochs=3 warm_start.batch_size=16 hydra/launcher=basic"
    rows = [line.split() for line in forecast.forecast([sweep.split()]).splitlines()]
    # The steps of VR-FALD* make 200 passes, and its refreshes 100. A warm start has 30 steps.
    assert [row[-2] for row in rows[:3]] == ["20", "30", "60"]
    assert "4 runs take about 110 seconds" in " ".join(rows[3])


@pytest.mark.slow
def test_reproduce_pauses_and_ends_in_a_report_and_skips_what_is_finished():
    line = ["titanic", "seed=0", "run.iterations=300", "evaluation.reference=null"]
    assert script("reproduce", *line, "--minutes", "0").returncode == 75
    said = [script("reproduce", *line, *more) for more in (["--minutes", "9"], [])]
    assert [(done.returncode, done.stderr.count("is finished")) for done in said] == [
        (0, 0),
        (0, 3),
    ]
    assert Path("outputs/reproduce/titanic/table/report.html").exists()


def test_a_part_of_the_benchmark_replaces_only_its_own_rows():
    file = Path("benchmark.csv")
    stored.replace_part(file, "a", [Result("one", 1.0), Result("two", 2.0)], "old")
    stored.replace_part(file, "b", [Result("never, at all", math.inf)], "old")
    stored.replace_part(file, "a", [Result("  three", [1.0, 2.0, 5.0], detail="ms")], "new")
    assert file.read_text().splitlines() == [
        "part,measure,median,low,high,detail,commit",
        "a,three,2,1.5,3.5,ms,new",
        'b,"never, at all",inf,inf,inf,,old',
    ]


@pytest.mark.slow
def test_pfl_s_round_of_fedavg_is_ours():
    pytest.importorskip("pfl")
    load = workload.Workload(lenet5(), workload.images(16), CPU)
    potential = load.potential(2)
    ours = iterations.our_fedavg(potential, 8, 3, 0.1)()
    network = peer.pfl_fedavg(load.module, load.divided(2), 8, 3, 0.1)()
    theirs = torch.nn.utils.parameters_to_vector(network.parameters())
    move = (theirs - potential.network.model.initial[0]).norm()
    assert (ours[0, 0] - theirs).norm() < 1e-3 * move
