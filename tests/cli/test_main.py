import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import multivariate_t
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from fedlangevin import load_run
from fedlangevin.cli import main
from fedlangevin.cli.job_names import full_name, settings_of
from tests.small_problems import table


def fedlangevin(overrides):
    line = [sys.executable, "-m", "fedlangevin", *overrides.split()]
    done = subprocess.run(line, capture_output=True, text=True, timeout=300)
    assert "Traceback" not in done.stderr
    return done


@pytest.mark.slow
def test_the_default_job_learns_the_digits(command):
    said = command("chains=1 run.iterations=200 hydra.run.dir=run")
    for part in (
        "KroneckerSGHMC samples",
        "tempered posterior at T",
        "Kinetic T:",
        "Communication:",
        "tensorboard --logdir run",
        "100%",
    ):
        assert part in said
    run, digits = load_run("run"), load_digits()
    assert run.metrics["accuracy"] >= 0.96
    assert (run.predict(digits.images[:200]).argmax(1).numpy() == digits.target[:200]).mean() > 0.96


@pytest.mark.slow
def test_a_run_does_not_wait_for_torch_s_compiler_to_be_imported():
    code = "import sys; from fedlangevin.cli.main import main; main(); print(*sys.modules)"
    short = "chains=1 run.iterations=20 warm_start.epochs=1 device=cpu"
    said = subprocess.check_output([sys.executable, "-c", code, *short.split()], text=True)
    assert "torch.optim.sgd" in said and "torch._dynamo" not in said


def test_a_tempered_run_says_so(blobs, command):
    assert "posterior at T = 0.5" in command(blobs, "sampler.temperature=0.5")


@pytest.mark.parametrize(("data", "temperature"), [("mnist", 0.1), ("fashion_mnist", 1.0)])
def test_the_paper_s_samplers_are_cold_only_on_mnist(command, data, temperature):
    assert f"temperature: {temperature}\n" in command(f"data={data} sampler=fald --cfg job")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sampler.p_c=0", "sampler.p_c=0 is not valid"),
        ("sampler.step_size=nan", "sampler.step_size=nan is not valid"),
        ("sampler.tau=1.5", "in [0, 1]"),
        ("chains=1.5", "whole number"),
        ("device=gpu", "cuda:N"),
        ("device=cuda:99", "GPU 99"),
        ("run.burn_in=60", "leaves no draw"),
        ("sampler.p_c=1e-9", "would keep no draw"),
        ("partition.clients=500", "more than the 120"),
        ("partition=natural", "each example's client"),
        ("warm_start=weights", "warm_start.file"),
        ("model=lenet5", "needs images"),
        ("model._target_=no.such.Net", "Cannot import"),
        ("likelihood=gaussian", "noise_std"),
        ("sampler.step_size=paper", "gaussian and titanic"),
        ("data.augment=true", "has none"),
        ("evaluation.reference=missing.npy", "no file"),
        ("data=gaussian data.file=null data.dimension=2000000", "Lower data.dimension"),
        ("chains=1000000000000", "GB of memory"),
        ("run.iterations=100000000000000 run.thinning=1", "GB of disk"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(override, message, blobs, command):
    said = command(blobs, override, "hydra.run.dir=run", status=2)
    assert message in said and "warm start:" not in said and not Path("run").exists()


def test_a_misspelt_key_is_an_error(command):
    assert "sampler.qc" in command("sampler.qc=0.1", status=1)


@pytest.mark.parametrize("argument", ["--help", "sampler.p_c=2"])
def test_help_and_refusals_do_not_import_torch(argument):
    line = [sys.executable, "-X", "importtime", "-m", "fedlangevin", argument]
    done = subprocess.run(line, capture_output=True, text=True)
    assert "Examples:" in done.stdout or "is not valid" in done.stderr
    assert " hydra\n" in done.stderr and " torch\n" not in done.stderr


@pytest.mark.slow
def test_a_sweep_names_its_folders_returns_validation_nll_and_outlives_a_divergence(
    blobs, command, monkeypatch
):
    returned, task = [], main.task
    monkeypatch.setattr(main, "task", lambda config: returned.append(task(config)))
    sweep = "sampler=fald,vr_fald_star,sgld sampler.q_c=0.05 sampler.step_size=1e4,1e-3"
    said = command(
        "-m", blobs, sweep, "data.validation_fraction=0.2 hydra.sweep.dir=sweep", status=1
    )
    for sampler in ("fald", "sgld"):
        assert f"sampler.q_c does not apply to sampler={sampler}" in said
    assert "sampler.q_c does not apply to sampler=vr" not in said
    assert Path("sweep/failures.log").read_text().count("diverged") == 3
    runs = [load_run(path.parent) for path in sorted(Path("sweep").glob("*/metrics.json"))]
    assert sorted(returned) == sorted(
        [math.inf] * 3 + [run.metrics["validation_nll"] for run in runs]
    )
    assert len(runs) == 3


@pytest.mark.slow
def test_resume_auto_lengthens_a_run_whose_thinning_follows_its_length(patients, command):
    for iterations in (600, 1100):
        command(patients, f"chains=1 resume=auto run.iterations={iterations} hydra.run.dir=run")
    assert load_run("run").config["run"]["thinning"] == 1 and load_run("run").metrics["draws"] > 150


@pytest.mark.slow
def test_joblib_s_jobs_train_their_warm_start_once(blobs):
    done = fedlangevin(
        f"-m {blobs} hydra/launcher=parallel sampler=fald,sgld hydra.sweep.dir=sweep "
        "warm_start.epochs=500"
    )
    assert done.returncode == 0 and len(list(Path("sweep").glob("*/metrics.json"))) == 2
    assert done.stderr.count("already trained") == 1


@pytest.mark.slow
def test_a_submitit_job_that_starts_again_resumes(blobs, command):
    settings = f"{blobs} sampler=fald"
    folder = Path("sweep", full_name(settings_of(settings.split())))
    command(settings, f'hydra.run.dir="{folder}"')
    record = folder / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"status": "running"}))
    assert (
        fedlangevin(f"-m {settings} hydra/launcher=submitit_local hydra.sweep.dir=sweep").returncode
        == 0
    )
    assert load_run(folder).status == "finished" and "Resuming" in (folder / "run.log").read_text()
    assert "SlurmLauncher" in command("hydra/launcher=slurm --cfg hydra")


@pytest.mark.slow
def test_own_model_and_config_folder(blobs, command):
    Path("my_nets.py").write_text(
        "from torch import nn\n\n\nclass Net(nn.Sequential):\n    def __init__(self, width):\n"
        "        super().__init__(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 3))\n"
    )
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/net.yaml").write_text("name: net\n_target_: my_nets.Net\nwidth: 6\n")
    command("--config-dir mine", blobs, "model=net hydra.run.dir=by_file")
    command(blobs, "model._target_=my_nets.Net +model.width=6 hydra.run.dir=by_target")
    x = torch.randn(3, 4)
    assert torch.equal(
        *(load_run(name, trust=True).predict(x) for name in ("by_file", "by_target"))
    )
    assert "model._target_=my_nets.Net" in command("resume=by_file run.iterations=70", status=2)
    command("resume=by_file run.iterations=70 model._target_=my_nets.Net")


@pytest.mark.slow
def test_a_table_needs_no_tuning_to_match_importance_sampling(patients, command):
    said = command(patients, "hydra.run.dir=run")
    assert "4 clients" in said and "smoker: current vs never" in said
    train = table("patients.csv", "outcome", "site").train
    design = np.c_[train.inputs, np.ones(len(train))]
    fit = LogisticRegression(C=4, fit_intercept=False, tol=1e-8).fit(design, train.targets)
    p = fit.predict_proba(design)[:, 1]
    laplace = np.linalg.inv(design.T * p * (1 - p) @ design + np.eye(7) / 4)
    proposal = multivariate_t(fit.coef_[0], laplace, df=8, seed=0)
    points = proposal.rvs(40_000)
    margins = points @ design.T * (2 * train.targets.numpy() - 1)
    log_density = -np.logaddexp(0, -margins).sum(1) - (points**2).sum(1) / 8
    weights = softmax(log_density - proposal.logpdf(points))
    mean = weights @ points
    std = np.sqrt(weights @ (points - mean) ** 2)
    run = load_run("run")
    coefficients, error = run.coefficients(), 4 / math.sqrt(run.metrics["ess"])
    assert error < 0.4 and "not converged" not in said
    assert (abs(coefficients["mean"] - mean) < error * std).all()
    assert (abs(coefficients["std"] / std - 1) < error / math.sqrt(2)).all()
    inside = (coefficients["low"].to_numpy() < points) & (points < coefficients["high"].to_numpy())
    assert (abs(weights @ inside - 0.95) < error * math.sqrt(0.95 * 0.05)).all()


def test_gaussian_clients_from_a_file(command):
    np.savez("c.npz", means=[[0.0], [3.0]], covariances=[[[1.0]], [[0.5]]])
    command(
        "experiment=gaussian data.file=c.npz run.iterations=3000 sampler.step_scale=0.5 "
        "hydra.run.dir=run"
    )
    run = load_run("run")
    metrics = run.metrics
    assert run.samples().dtype == torch.float64 and metrics["posterior_trace"] == pytest.approx(
        1 / 3
    )
    assert abs(run.samples().mean() - 2) < 4 * run.samples().mean((1, 2)).std() / 10
    assert metrics["step_size"] == pytest.approx(0.5 * 0.2 / 3) and metrics["exact_mean_error"] == 0
    assert abs(metrics["trace"] - metrics["exact_trace"]) < 4 * metrics["trace_se"]


def test_fald_s_simulation_matches_its_exact_law_at_the_paper_s_size(command):
    command(
        "experiment=gaussian sampler=fald sampler.schedule=periodic "
        "sampler.step_scale=0.5 chains=20 run.iterations=3000 hydra.run.dir=run"
    )
    metrics = load_run("run").metrics
    assert abs(metrics["trace"] - metrics["exact_trace"]) < 4 * metrics["trace_se"]
    assert abs(metrics["mean_error"] - metrics["exact_mean_error"]) < 2 * metrics["mean_error_se"]
    assert metrics["exact_mean_error"] > 10 * metrics["mean_error_se"]
