"""Write `tests/fixtures/8995905` with that commit installed. It is never run on a later commit."""

import json
import os
import shutil
import signal
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import safetensors.torch
import yaml
from fedlangevin.settings import flatten

import fedlangevin as fl
from fedlangevin import declarations
from fedlangevin.cli import deploy, main
from fedlangevin.deploy import jobs
from fedlangevin.deploy.kits import JobFolder
from fedlangevin.errors import InterruptionError
from fedlangevin.samplers.runtime.chain import Chain

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests/fixtures/8995905"
sys.path.insert(0, str(ROOT))
from tests.released import programs_8995905 as programs  # noqa: E402


def command(line, entry=main.main):
    sys.argv = ["fedlangevin", *line.split()]
    entry()


@contextmanager
def interrupted_at(iteration):
    """Send this process a SIGTERM when its chain reaches the iteration."""
    advance = Chain.advance

    def advance_and_signal(chain, *arguments):
        point = advance(chain, *arguments)
        if chain.iteration == iteration:
            signal.raise_signal(signal.SIGTERM)
        return point

    signalling = mock.patch.object(Chain, "advance", advance_and_signal)
    with signalling, suppress(InterruptionError, SystemExit):
        yield


def keep(name):
    unneeded = shutil.ignore_patterns(".*", "run.log", "events.*", "*.previous.*", "history.json")
    shutil.copytree(name, FIXTURES / name, ignore=unneeded)
    for path in (FIXTURES / name / "run.json", FIXTURES / name / "config.yaml"):
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))


def note(name, run, inputs):
    answers[f"{name}.samples"] = run.samples()
    answers[f"{name}.predictions"] = run.predict(inputs)[:10]


def settings_of(overrides):
    """Those that the chosen sampler and warm start read, and those of the problem."""
    config, kinds = main.composed(overrides.split()), declarations.by_choice()
    kept = {key: config[key] for key in ("chains", "prior", "partition")}
    kept |= {"data": {"name": config["data"]["name"]}, "model": {"name": config["model"]["name"]}}
    kept["run"] = {key: config["run"][key] for key in ("iterations", "burn_in", "thinning")}
    for section in ("sampler", "warm_start"):
        kind = kinds[section].get(config[section]["name"])
        fields = kind.fields.keys() - {"cache"} if kind else ()
        kept[section] = {key: config[section][key] for key in ("name", *sorted(fields))}
    return flatten(kept)


os.chdir(tempfile.mkdtemp())
shutil.copy(ROOT / "docs/examples/patients.csv", ".")
shutil.rmtree(FIXTURES, ignore_errors=True)
Path("trial").mkdir()
for site in ("bergen", "graz", "lyon"):
    lines = (ROOT / f"docs/examples/trial/{site}.csv").read_text().splitlines(keepends=True)
    Path(f"trial/{site}.csv").write_text("".join(lines[:61]))
shutil.copytree("trial", FIXTURES / "trial")
answers = {}

for name, (problem, *_) in programs.CHAINS.items():
    note(name, programs.chain(name), problem.new_inputs())

for name, (problem, stop) in programs.FROM_PYTHON.items():
    with interrupted_at(stop):
        programs.left_to_us(name, folder=name)
    keep(name)
    if stop is None or stop > 44:
        note(name, fl.load_run(name, model=problem.model()), problem.new_inputs())
    resumed = programs.left_to_us(name, 60 if stop else 68, folder=name, resume=True)
    note(f"{name}.resumed", resumed, problem.new_inputs())

for name, (overrides, stop) in programs.FROM_COMMANDS.items():
    with interrupted_at(stop):
        command(f"{overrides} hydra.run.dir={name}")
    keep(name)
    if stop is None:
        note(name, fl.load_run(name), "patients.csv")
    command(f"resume={name} run.iterations=68")
    note(f"{name}.resumed", fl.load_run(name), "patients.csv")

for name in programs.FITS:
    programs.fit(name, folder=name)
    keep(name)
    note(name, fit := fl.load_run(name), "trial/graz.csv")
    for kind, table in programs.tables_of(name, fit).items():
        table.to_csv(FIXTURES / f"{name}.{kind}.csv", index=False)
    note(f"{name}.resumed", programs.fit(name, 50, folder=name, resume=True), "trial/graz.csv")

Path("kit/local").mkdir(parents=True)
Path("kit/local/fedlangevin.yaml").write_text("data: trial/graz.csv\n")
Path("kit/local/fedlangevin_policy.yaml").write_text(yaml.safe_dump(programs.POLICY))
digests = {}
for name, overrides in programs.JOBS.items():
    command(f"job {name} bergen,graz {overrides}", deploy.main)
    command(f"approve {name} kit", deploy.main)
    shutil.copytree(name, FIXTURES / name)
    digests[name] = jobs.digest_of(jobs.from_bytes(JobFolder(Path(name)).assignment(), ()))
shutil.copy("kit/local/fedlangevin_policy.yaml", FIXTURES / "policy.yaml")
(FIXTURES / "digests.json").write_text(json.dumps(digests, indent=1) + "\n")

answers = {name: tensor.contiguous().clone() for name, tensor in answers.items()}
safetensors.torch.save_file(answers, FIXTURES / "answers.safetensors")
lines = [f"{json.dumps(line)}: {json.dumps(settings_of(line))}" for line in programs.OVERRIDES]
(FIXTURES / "settings.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
