"""Write `tests/fixtures/released` with commit 5bac33d. It is never run on a later commit."""

import json
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import programs
import safetensors.torch

import fedlangevin as fl
from fedlangevin.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests/fixtures/released"


def command(overrides, stop_at=None):
    advance = fl.LangevinSampler.advance

    def interrupted(sampler):
        if sampler.iteration + 1 == stop_at:
            os.kill(os.getpid(), signal.SIGTERM)
        return advance(sampler)

    fl.LangevinSampler.advance, sys.argv = interrupted, ["fedlangevin", *overrides.split()]
    try:
        main()
    except SystemExit as stop:
        assert stop.code == 128 + signal.SIGTERM
    fl.LangevinSampler.advance = advance


def keep(folder):
    unneeded = shutil.ignore_patterns(".*", "run.log", "events.*", "*.previous.*")
    shutil.copytree(folder, FIXTURES / folder, ignore=unneeded)
    for name in ("run.json", "config.yaml"):
        path = FIXTURES / folder / name
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))


def note(name, run):
    answers[name] = run.samples().contiguous()
    costs[name] = {key: run.metrics[key] for key in ("rounds", "bytes_up", "warm_start_bytes_up")}


os.chdir(tempfile.mkdtemp())
shutil.copy(ROOT / "docs/examples/patients.csv", ".")
shutil.rmtree(FIXTURES, ignore_errors=True)
(FIXTURES / "checkpoints").mkdir(parents=True)
answers, costs = {}, {}
for name in programs.CHAINS:
    note(name, programs.chain(name))
    if name in programs.SAMPLERS and name != "sgd":
        programs.chain(name, iterations=14, folder=name)
        shutil.copy(f"{name}/checkpoint.safetensors", FIXTURES / f"checkpoints/{name}.safetensors")
programs.chain("normalised", iterations=14, folder="from_python")
keep("from_python")
table = f"{programs.PATIENTS} chains=2 device=cpu run.iterations=60 run.thinning=10"
for name, overrides, stop_at in [
    ("network", programs.NETWORK, None),
    ("interrupted", programs.NETWORK, 43),
    ("table", table, None),
]:
    command(f"{overrides} hydra.run.dir={name}", stop_at)
    keep(name)
    answers[f"{name}.predictions"] = fl.load_run(name).predict("patients.csv")[:20].contiguous()
    command(f"resume={name} run.iterations=90")
    note(f"{name}.resumed", fl.load_run(name))
safetensors.torch.save_file(answers, FIXTURES / "answers.safetensors")
(FIXTURES / "costs.json").write_text(json.dumps(costs, indent=1) + "\n")
