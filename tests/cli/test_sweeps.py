import math
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from fedlangevin import load_run
from fedlangevin.cli import main
from fedlangevin.cli.job_names import folder_name


@pytest.fixture
def sweep(blobs, command):
    def run(overrides, status=0):
        usual = f"-m {blobs} hydra.sweep.dir=sweep warm_start=none"
        return command(usual, overrides, status=status)

    return run


@pytest.fixture
def scores(monkeypatch):
    returned, task = [], main.task

    def noting(config):
        returned.append(task(config))
        return returned[-1]

    monkeypatch.setattr(main, "task", noting)
    return returned


def folders():
    return sorted(path.name for path in Path("sweep").glob("[!.]*") if path.is_dir())


def test_names_are_short_flat_and_distinct():
    known = {}
    long = {f"model.argument_{index}": "1" for index in range(9)}
    jobs = [{"data.file": f"/{site}/x.npz"} for site in "ab"]
    jobs += [long | {"seed": seed} for seed in "01"]
    jobs += [{"sampler.tau": tau} for tau in ("0.123456789", "0.123456788")]
    for job in jobs:
        known[folder_name(job, (), Path("sweep"), known)] = job
    assert len(known) == 6 and "tau=0.1235" in known
    assert all(len(name) <= 80 and "/" not in name for name in known)


@pytest.mark.slow
def test_commands_that_share_a_folder_keep_their_jobs_apart_and_find_them_again(sweep):
    sweep("sampler=fald sampler.tau=0,1")
    assert folders() == ["tau=0", "tau=1"]
    sweep("sampler=fald sampler.tau=0,1 seed=1")
    said = sweep("sampler=fald sampler.tau=1 seed=1,2 resume=auto")
    assert folders() == ["seed=2", "tau=0", "tau=0,seed=1", "tau=1", "tau=1,seed=1"]
    assert said.count("is finished") == 1 and "tau=1,seed=1 is finished" in said


def test_resume_auto_finds_a_folder_that_is_named_by_all_its_overrides(blobs, command, sweep):
    released = (
        "data.file=blobs.npz,data=arrays,device=cpu,model=logistic,partition.clients=7,"
        "run.iterations=60,sampler.local_steps=3,sampler.p_c=0.5,sampler=fald,seed=0,"
        "warm_start.epochs=5,warm_start=none"
    )
    command(blobs, f'warm_start=none sampler=fald hydra.run.dir="sweep/{released}"')
    assert "is finished" in sweep("sampler=fald seed=0,1 resume=auto")
    assert folders() == [released, "seed=1"]


@pytest.mark.slow
def test_jobs_that_come_to_the_same_run_are_run_once(sweep, scores):
    grid = "sampler=fald,vr_fald_star sampler.q_c=0.1,0.5 data.validation_fraction=0.2"
    assert sweep(grid).count("Run folder:") == 3
    assert "Run folder:" not in sweep(f"{grid} resume=auto")
    assert len(folders()) == 3 and "q_c=0.5,sampler=fald" not in folders()
    stored = load_run("sweep/q_c=0.1,sampler=fald").metrics["validation_nll"]
    assert scores[:2] == [stored] * 2 and scores[:4] == scores[4:] and len(set(scores)) == 3


@pytest.mark.slow
def test_jobs_side_by_side_make_the_same_run_once(blobs):
    grid = "hydra/launcher=parallel sampler=fald sampler.q_c=0.1,0.5,0.5 hydra.sweep.dir=sweep"
    subprocess.run([sys.executable, *f"-m fedlangevin -m {blobs} {grid}".split()], check=True)
    (only,) = folders()
    assert only.startswith("q_c=") and load_run(f"sweep/{only}").status == "finished"


@pytest.mark.slow
def test_a_repeated_trial_gets_its_stored_score(sweep, scores):
    search = "sampler.step_scale=0.5 sampler.temperature=0.3,1.0 hydra.sweeper.n_trials=5"
    said = sweep(f"hydra/sweeper=tune {search}")
    assert said.count("Run folder:") == 2 and folders() == ["temperature=0.3", "temperature=1.0"]
    stored = {load_run(f"sweep/{name}").metrics["validation_nll"] for name in folders()}
    assert len(scores) == 5 and set(scores) == stored and math.inf not in stored
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    assert best["best_value"] == min(stored)


def test_an_optimising_sweep_without_validation_data_is_refused_at_once():
    line = "-m fedlangevin -m hydra/sweeper=tune data.validation_fraction=0 run.iterations=20"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True)
    assert done.returncode == 2 and "Add data.validation_fraction" in done.stderr
    assert not list(Path().rglob("run.json"))


def test_hparams_has_the_swept_settings_first_and_as_numbers_unless_auto_is_among_them(sweep):
    sweep("sampler=fald sampler.step_size=auto,0.001 sampler.tau=choice(0.5)")
    events = EventAccumulator("sweep/step_size=0.001,tau=0.5").Reload()
    (content,) = events.PluginTagToContent("hparams").values()
    columns = metadata.parse_session_start_info_plugin_data(content).hparams
    step, tau = sorted(columns)[:2]
    assert (step, columns[step].string_value) == ("(swept) sampler.step_size", "0.001")
    assert (tau, columns[tau].number_value) == ("(swept) sampler.tau", 0.5)
