#!/usr/bin/env python
"""Make the manual's pictures: by running its tutorials, and from the stored results."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from fedlangevin.report import style

DOCS = Path(__file__).resolve().parents[1] / "docs"
SPLITS = {"label_skew": "The paper's label skew", "labels": "Two labels a client"}
METHODS = [
    ("kronecker_fald", 4, "our default, four chains"),
    ("fedavg", 4, "FedAvg, four networks trained twice as long"),
    ("fedavg", 1, "FedAvg"),
    ("vr_fald_star", 1, "VR-FALD*"),
]
PICTURES = {
    "tutorial-network.md": {"unsure.png": "unsure.png"},
    "tutorial-study.md": {
        "trial/figures/runs_from_python_site_effects.png": "forest.png",
        "trial/figures/runs_from_python_survival.png": "survival.png",
    },
    "tutorial-paper.md": {"multirun/gaussian/figures/gaussian_by_setting.png": "sweep.png"},
}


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


def nll_against_rounds() -> None:
    """On Fashion-MNIST: each method's final score within each budget, and the pooled ensemble."""
    runs = pd.read_csv(DOCS / "results/comparison.csv").query("total_rounds > 0")
    pooled = pd.read_csv(DOCS / "results/networks.csv").query("job == 'fashion'")
    ensemble = pooled[["scaled_ensemble_nll", "unshuffled_scaled_ensemble_nll"]].mean().min()
    figure, panels = style.grid(2, share=True)
    for axes, (split, title) in zip(panels, SPLITS.items(), strict=True):
        shown = runs[runs["partition.name"] == split]
        for turn, (name, chains, label) in enumerate(METHODS):
            rows = shown[(shown["sampler.name"] == name) & (shown["chains"] == chains)]
            longest = rows.groupby("run.rounds")["run.iterations"].transform("max")
            rows = rows[rows["run.iterations"] == longest]
            rows = rows.groupby("run.rounds")[["total_rounds", "nll"]].mean()
            line = "-" if chains > 1 else ":"
            look = {"color": style.colour_of(name), "marker": style.MARKERS[turn], "ls": line}
            axes.plot(rows["total_rounds"], rows["nll"], label=label, **look)
        axes.axhline(ensemble, color="0.5", ls="--", lw=1, label="pooled ensemble")
        axes.set(title=title, xlabel="rounds, all counted", xlim=(0, 220))
    panels[0].set(ylabel="test NLL (lower is better)")
    figure.suptitle("LeNet5 on Fashion-MNIST, over 20 clients", fontsize="medium")
    style.shared_legend(figure)
    figure.savefig(DOCS / "images/nll_against_rounds.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tutorials", nargs="*", help=f"any of {', '.join(PICTURES)}; all if none")
    tutorials = parser.parse_args().tutorials or list(PICTURES)
    if unknown := set(tutorials) - set(PICTURES):
        parser.error(f"{min(unknown)} has no pictures: choose among {', '.join(PICTURES)}.")
    nll_against_rounds()
    for tutorial in tutorials:
        follow(tutorial)


if __name__ == "__main__":
    main()
