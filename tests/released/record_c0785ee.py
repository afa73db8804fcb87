"""Write `tests/fixtures/c0785ee` with that commit installed. It is never run on a later commit."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import safetensors.torch
from fedlangevin.settings import flatten

import fedlangevin as fl
from fedlangevin.cli import declarations, deploy, main
from fedlangevin.cli.config import CONFIGS

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests/fixtures/c0785ee"
sys.path.append(str(ROOT))
from tests.released import programs_c0785ee as programs  # noqa: E402


def command(line, entry=main.main):
    sys.argv = ["fedlangevin", *line.split()]
    entry()


def settings_of(overrides):
    """Those that the chosen sampler and warm start read, and the prior and the length."""
    config, kinds = main.composed(overrides.split()), declarations.by_choice(CONFIGS)
    kept = {key: config[key] for key in ("chains", "prior")}
    kept["run"] = {key: config["run"][key] for key in ("iterations", "burn_in", "thinning")}
    for section in ("sampler", "warm_start"):
        fields = kinds[section][config[section]["name"]].fields.keys() - {"cache"}
        kept[section] = {key: config[section][key] for key in ("name", *sorted(fields))}
    return flatten(kept)


os.chdir(tempfile.mkdtemp())
shutil.copy(ROOT / "docs/examples/patients.csv", ".")
shutil.rmtree(FIXTURES, ignore_errors=True)
answers = {name: programs.chain(name).samples().contiguous() for name in programs.SAMPLERS}
for name, overrides in programs.FOLDERS.items():
    command(f"{overrides} hydra.run.dir={name}")
    unneeded = shutil.ignore_patterns(".*", "run.log", "events.*", "*.previous.*", "history.json")
    shutil.copytree(name, FIXTURES / name, ignore=unneeded)
    for path in (FIXTURES / name / "run.json", FIXTURES / name / "config.yaml"):
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))
    answers[f"{name}.predictions"] = fl.load_run(name).predict("patients.csv")[:20].contiguous()
    command(f"resume={name} run.iterations=90")
    answers[f"{name}.resumed"] = fl.load_run(name).samples().contiguous()
for name, overrides in programs.JOBS.items():
    command(f"job {name}_job north,south {overrides}", deploy.main)
    shutil.copy(f"{name}_job/app/config/assignment.safetensors", FIXTURES / f"{name}.job")
safetensors.torch.save_file(answers, FIXTURES / "answers.safetensors")
lines = [f"{json.dumps(line)}: {json.dumps(settings_of(line))}" for line in programs.OVERRIDES]
(FIXTURES / "settings.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
