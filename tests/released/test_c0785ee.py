"""What commit c0785ee released keeps working: its chains, settings, run folders and jobs."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import safetensors.torch
import torch

import fedlangevin as fl
from fedlangevin.cli.main import composed
from fedlangevin.config.settings import flatten
from fedlangevin.deploy import jobs
from fedlangevin.runs.storage.folder import RunFolder
from tests.deploy.in_memory import InMemory
from tests.released import programs_c0785ee as programs

FIXTURES = Path(__file__).parents[1] / "fixtures/c0785ee"
ANSWERS = safetensors.torch.load_file(FIXTURES / "answers.safetensors")
SETTINGS = json.loads((FIXTURES / "settings.json").read_text())


@pytest.mark.parametrize("name", programs.SAMPLERS)
def test_a_seeded_chain_is_the_released_one(name):
    torch.testing.assert_close(programs.chain(name).samples(), ANSWERS[name], atol=1e-4, rtol=0)


@pytest.mark.parametrize("overrides", programs.OVERRIDES)
def test_overrides_that_name_a_method_keep_their_settings(overrides):
    found = flatten(composed(overrides.split()))
    assert {key: found[key] for key in SETTINGS[overrides]} == SETTINGS[overrides]


@pytest.mark.parametrize("name", programs.FOLDERS)
def test_a_folder_opens_predicts_and_resumes(name, patients, command):
    shutil.copytree(FIXTURES / name, "run")
    predictions = fl.load_run("run").predict("patients.csv")[:20]
    torch.testing.assert_close(predictions, ANSWERS[f"{name}.predictions"], atol=1e-5, rtol=0)
    assert "Resuming" in command("resume=run run.iterations=90")
    resumed = fl.load_run("run").samples()
    torch.testing.assert_close(resumed, ANSWERS[f"{name}.resumed"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", programs.JOBS)
def test_a_job_runs_at_the_sites(name, patients):
    table, files = pd.read_csv("patients.csv").drop(columns="site"), {}
    for first, site in enumerate(("north", "south")):
        files[site] = Path(f"{site}.csv").absolute()
        table[first::2].to_csv(files[site], index=False)
    spec = jobs.from_bytes((FIXTURES / f"{name}.job").read_bytes(), trusted=())
    InMemory()(replace(spec, target=replace(spec.target, files=files)), RunFolder("run"))
    run = fl.load_run("run")
    assert run.status == "finished" and run.config["run"]["iterations"] == 40
    assert run.config["sampler"]["name"] == ("exact" if name == "regression" else "fald")
