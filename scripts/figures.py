#!/usr/bin/env python
"""Make the manual's pictures: by running its tutorials, and from the stored results."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from fedlangevin.report import style
from fedlangevin.report.costs import with_totals

DOCS = Path(__file__).resolve().parents[1] / "docs"
PICTURES = {
    "tutorial-network.md": {"unsure.png": "unsure.png"},
    "tutorial-study.md": {
        "trial/figures/runs_from_python_site_effects.png": "forest.png",
        "trial/figures/runs_from_python_survival.png": "survival.png",
    },
    "tutorial-paper.md": {"multirun/gaussian/figures/gaussian_by_setting.png": "sweep.png"},
}
_EXAMPLES, _CLIENTS = 60_000, 20


def follow(page: str) -> None:
    """All of its Python, and then its first block of commands."""
    blocks = re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
    program = "".join(code for language, code in blocks if language == "python")
    commands = next((code for language, code in blocks if language == "bash"), "")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(DOCS / "examples", Path(scratch, "docs/examples"))
        for line in ([sys.executable, "-c", program], ["bash", "-ec", commands]):
            subprocess.run(line, cwd=scratch, check=True, env=os.environ | {"PATH": path})
        for made, name in PICTURES[page].items():
            shutil.copy(Path(scratch, made), DOCS / "images" / name)


def _gigabytes(runs: pd.DataFrame) -> float:
    """Return the mean of what these runs sent in all, in both directions."""
    return sum(with_totals(run)["total_bytes"] for run in runs.to_dict("records")) / len(runs) / 1e9


def nll_against_cost() -> None:
    """On MNIST. A pass is as many gradients as there are examples; VR-FALD* takes three a step."""
    ours = pd.read_csv(DOCS / "results/networks.csv").query("job == 'mnist'")
    paper = pd.read_csv(DOCS / "results/mnist.csv")
    paper = paper[(paper["sampler.temperature"] < 1) & (paper["run.iterations"] == 20_000)]
    figure, (by_passes, by_bytes) = style.grid(2, share=True)
    for turn, (name, rows) in enumerate(paper.groupby("sampler.name")):
        gradients = {"fald": _CLIENTS, "vr_fald_star": 3 * _CLIENTS}.get(name, 1)
        sampling = rows["run.iterations"] * rows["sampler.batch_size"] * gradients / _EXAMPLES
        look: dict[str, Any] = {
            "color": style.colour_of(name),
            "marker": style.MARKERS[turn],
            "label": style.title_of(name),
        }
        passes = rows["chains"] * (rows["warm_start.epochs"] + sampling)
        by_passes.errorbar(passes.mean(), rows["nll"].mean(), rows["nll"].sem(), **look)
        if rows["bytes_up"].all():
            by_bytes.errorbar(_gigabytes(rows), rows["nll"].mean(), rows["nll"].sem(), **look)
    for column, face, said in (
        ("nll", "black", "our default"),
        ("unscaled_nll", "white", "unscaled"),
    ):
        look = {"color": "black", "marker": "*", "ms": 13, "mfc": face, "ls": ""}
        look["label"] = f"KroneckerSGHMC, {said}"
        by_passes.plot(ours["ensemble_passes"].mean(), ours[column].mean(), **look)
        by_bytes.plot(_gigabytes(ours), ours[column].mean(), **look)
    ensemble = ours[["scaled_ensemble_nll", "unshuffled_scaled_ensemble_nll"]].mean().min()
    for axes in (by_passes, by_bytes):
        label = "pooled ensemble of equal cost, scaled"
        axes.axhline(ensemble, color="0.5", ls="--", lw=1, label=label)
        axes.set_xlim(left=0)
    by_passes.set(
        xlabel="passes over the data", ylabel="test NLL (lower is better)", ylim=(0.012, 0.026)
    )
    by_bytes.set(xlabel="GB, up and down")
    figure.suptitle("LeNet5 on MNIST, over 20 label-skewed clients", fontsize="medium")
    style.shared_legend(figure)
    figure.savefig(DOCS / "images/nll_against_cost.png")


if __name__ == "__main__":
    nll_against_cost()
    for tutorial in sys.argv[1:] or PICTURES:
        follow(tutorial)
