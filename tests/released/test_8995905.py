"""What commit 8995905 released keeps working: its chains, settings, run folders, jobs and policies.

A new run that leaves its sampler or prior to us may improve. A stored one goes on as it began.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import safetensors.torch
import torch

import fedlangevin as fl
from fedlangevin.cli import deploy
from fedlangevin.cli.main import composed
from fedlangevin.config.settings import flatten
from fedlangevin.deploy import jobs
from fedlangevin.deploy.kits import JobFolder, Kit
from fedlangevin.runs.storage.folder import RunFolder
from tests.deploy.in_memory import InMemory
from tests.released import programs_8995905 as programs

FIXTURES = Path(__file__).parents[1] / "fixtures/8995905"
ANSWERS = safetensors.torch.load_file(FIXTURES / "answers.safetensors")
SETTINGS = json.loads((FIXTURES / "settings.json").read_text())
DIGESTS = json.loads((FIXTURES / "digests.json").read_text())
STORED, COMPUTED = 1e-5, 3e-4
"""Tolerances for draws that are read, and for those that this processor computes."""


def assert_as_released(name, run, inputs, tolerance):
    for part, found in (("samples", run.samples()), ("predictions", run.predict(inputs)[:10])):
        torch.testing.assert_close(found, ANSWERS[f"{name}.{part}"], atol=tolerance, rtol=tolerance)


@pytest.fixture
def trial():
    shutil.copytree(FIXTURES / "trial", "trial")


@pytest.mark.parametrize("name", programs.CHAINS)
def test_a_chain_with_a_given_step_and_prior_is_the_released_one(name):
    inputs = programs.CHAINS[name][0].new_inputs()
    assert_as_released(name, programs.chain(name), inputs, COMPUTED)


@pytest.mark.parametrize("overrides", programs.OVERRIDES)
def test_overrides_that_name_a_method_keep_their_settings(overrides):
    found = flatten(composed(overrides.split()))
    assert {key: found[key] for key in SETTINGS[overrides]} == SETTINGS[overrides]


@pytest.mark.parametrize("name", programs.FROM_PYTHON)
def test_a_folder_from_python_opens_predicts_and_resumes(name):
    shutil.copytree(FIXTURES / name, "run")
    problem, stop = programs.FROM_PYTHON[name]
    run = fl.load_run("run", model=problem.model())
    assert run.status == ("interrupted" if stop else "finished") and "kronecker_sghmc" in str(run)
    if f"{name}.samples" in ANSWERS:
        assert_as_released(name, run, problem.new_inputs(), STORED)
    seen = []
    resumed = programs.left_to_us(
        name, 60 if stop else 68, folder="run", resume=True, callbacks=lambda k, _: seen.append(k)
    )
    assert min(seen) >= (stop or 60), "It began again, and did not go on from the checkpoint."
    assert_as_released(f"{name}.resumed", resumed, problem.new_inputs(), COMPUTED)


@pytest.mark.parametrize("name", programs.FROM_COMMANDS)
def test_a_folder_from_a_command_opens_predicts_and_resumes(name, patients, command):
    shutil.copytree(FIXTURES / name, "run")
    if (stop := programs.FROM_COMMANDS[name][1]) is None:
        assert_as_released(name, fl.load_run("run"), "patients.csv", STORED)
    assert f"Resuming at iteration {stop or 60}." in command("resume=run run.iterations=68")
    assert_as_released(f"{name}.resumed", fl.load_run("run"), "patients.csv", COMPUTED)


@pytest.mark.parametrize("name", programs.FITS)
def test_a_fit_opens_prints_and_predicts(name, trial):
    shutil.copytree(FIXTURES / name, "run")
    fit = fl.load_run("run")
    assert isinstance(fit, fl.Regression)
    assert_as_released(name, fit, "trial/graz.csv", STORED)
    for kind, table in programs.tables_of(name, fit).items():
        wanted = pd.read_csv(FIXTURES / f"{name}.{kind}.csv", dtype={"output": str})
        found = pd.DataFrame(table)[wanted.columns]
        pd.testing.assert_frame_equal(found, wanted, check_dtype=False, rtol=1e-4)
    assert all(text in str(fit) for text in (programs.FITS[name], *fit.coefficients()["feature"]))


@pytest.mark.parametrize("has_checkpoint", [True, False])
@pytest.mark.parametrize("name", programs.FITS)
def test_a_fit_resumes(name, has_checkpoint, trial):
    """A checkpoint holds draws made ahead. Without it, the likelihood must give them again."""
    shutil.copytree(FIXTURES / name, "run")
    if not has_checkpoint:
        Path("run/checkpoint.safetensors").unlink()
    resumed = programs.fit(name, 50, folder="run", resume=True)
    assert_as_released(f"{name}.resumed", resumed, "trial/graz.csv", COMPUTED)


@pytest.mark.parametrize("name", programs.JOBS)
def test_a_job_keeps_the_digest_that_a_steward_approved(name, trial, command):
    shutil.copytree(FIXTURES / name, "job")
    shutil.copy(FIXTURES / "policy.yaml", ".")
    said = command("check job trial/graz.csv --policy policy.yaml", entry=deploy.main)
    assert DIGESTS[name] in said


@pytest.mark.parametrize("name", programs.JOBS)
def test_a_job_runs_at_sites_whose_policy_file_approves_it(name, trial):
    sites = InMemory()
    sites.are_joined, files = True, {}
    for site in ("bergen", "graz"):
        Path(site, "local").mkdir(parents=True)
        shutil.copy(FIXTURES / "policy.yaml", f"{site}/local/fedlangevin_policy.yaml")
        sites.kits[site], files[site] = Kit(Path(site)), Path(f"trial/{site}.csv").absolute()
    approved = list(DIGESTS.values())
    assert sites.kits["graz"].policy() == fl.SitePolicy(**programs.POLICY, approved=approved)
    spec = jobs.from_bytes(JobFolder(FIXTURES / name).assignment(), trusted=())
    sites(replace(spec, target=replace(spec.target, files=files)), RunFolder("run"))
    run = fl.load_run("run")
    assert run.status == "finished" and run.config["run"]["iterations"] == 40
    assert run.config["sampler"]["name"] == ("exact" if name == "cox_job" else "kronecker_sghmc")
