"""The deployment guide's commands, in a shell, with FLARE's own start scripts on loopback."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import fedlangevin
from fedlangevin.deploy.federation import _free_port
from tests.test_docs import ROOT, blocks

pytest.importorskip("nvflare")

SITES, MARK = ("north", "south"), "FEDLANGEVIN_GUIDE"


def for_each_site(line):
    is_of_one_site = re.search(r"\bnorth\b(?!,)", line)
    return [line.replace("north", site) for site in SITES] if is_of_one_site else [line]


@pytest.fixture
def shell():
    """Return a function that runs a line. Whatever the lines have started is killed at the end."""
    given = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    given |= {"PATH": f"{Path(sys.executable).parent}:{given['PATH']}", MARK: str(Path.cwd())}

    def run(line):
        with Path("said").open("w") as said:  # A pipe would stay open as long as a site runs.
            done = subprocess.run(["bash", "-c", line], env=given, stdout=said, stderr=said)
        assert done.returncode == 0, line + Path("said").read_text()

    yield run
    for process in [*psutil.process_iter(), *psutil.process_iter()]:
        with suppress(psutil.Error):
            if process.environ().get(MARK) == given[MARK]:
                process.kill()


@pytest.mark.slow
def test_the_guide_s_commands_give_the_fit_of_one_process(shell):
    Path("hospitals").mkdir()
    for seed, site in enumerate(SITES):
        random = np.random.default_rng(seed)
        columns = {name: random.integers(2, size=80) for name in ("disease", "sex")}
        table = pd.DataFrame(
            columns | {"age": random.integers(30, 80, 80), "patient_id": range(80)}
        )
        for folder in (".", "hospitals"):
            table.to_csv(f"{folder}/{site}.csv", index=False)
    Path("policy.yaml").write_text(dict(blocks(ROOT / "docs/privacy.md"))["yaml"])
    address = f"localhost:{_free_port()}"
    for _, code in blocks(ROOT / "docs/deployment.md"):
        for line in code.strip().replace("fl.example.org:8002", address).splitlines():
            for own in for_each_site(line):
                shell(own)
    expected = fedlangevin.regress("disease ~ age + sex", "hospitals/*.csv").coefficients()
    for folder in ("results/heart", next(Path("outputs").rglob("run.json")).parent):
        found = fedlangevin.load_run(folder).coefficients()
        pd.testing.assert_frame_equal(found, expected, atol=1e-6)
