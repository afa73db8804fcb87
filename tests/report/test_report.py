import json
import re
import shutil
import statistics
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from fedlangevin import load_run
from fedlangevin.cli import report
from fedlangevin.report.formats import Section, latex
from fedlangevin.report.groups import RunSummary, grouped


@pytest.mark.slow
def test_a_tree_of_runs_is_grouped_and_failures_are_listed(blobs, command):
    command("-m", blobs, "sampler=fald,sgld seed=0,1,2 hydra.sweep.dir=tree/sweep")
    command(blobs, "sampler=fald sampler.tau=0 hydra.run.dir=tree/other")
    command(blobs, "sampler=fald seed=3 sampler.step_size=1e4 hydra.run.dir=tree/blown", status=3)
    killed = next(Path("tree/sweep").glob("*sgld*seed=2*/run.json"))
    killed.write_text(json.dumps(json.loads(killed.read_text()) | {"status": "running"}))
    Path("tree/broken").mkdir()
    Path("tree/broken/run.json").write_text("{")
    said = command("tree", entry=report.main)
    rows = pd.read_csv("tree/report.csv")
    assert rows.groupby("sampler")["runs"].apply(list).to_dict() == {
        "FALD": [1, 3],
        "SGLD": [2],
        "warm start": [3],
    }
    scores = [load_run(path).metrics["nll"] for path in Path("tree/sweep").glob("*sampler=fald*")]
    fald = rows[(rows["sampler"] == "FALD") & (rows["tau"] == 1)].iloc[0]
    assert (fald["nll"], fald["nll_std"]) == pytest.approx(
        (statistics.mean(scores), statistics.stdev(scores))
    )
    for text in (
        said,
        *(Path(f"tree/report.{kind}").read_text("utf-8") for kind in ("md", "tex", "html", "csv")),
    ):
        assert all(word in text for word in ("diverged", "unfinished", "unreadable"))
    drawn = sorted(Path("tree/figures").glob("*.png"))
    assert all(path.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for path in drawn)
    assert "by_rounds" in re.search('alt="(.*?)"', Path("tree/report.html").read_text("utf-8"))[1]
    sources = re.findall(r'(?:src|href)="(.{5})', Path("tree/report.html").read_text("utf-8"))
    assert len(sources) >= 7 and set(sources) == {"data:"}


def test_a_user_s_text_stays_text(patients, command):
    text = (
        Path("patients.csv")
        .read_text("utf-8")
        .replace("former", r"$\bad{$")
        .replace("relapsed", "$^$")
    )
    Path("patients.csv").write_text(text, "utf-8")
    for index, name in enumerate(("=a<b>_&|", "plain")):
        own = f"sampler.name='{name}' hydra.run.dir=tree/{index}"
        command(patients, "run.iterations=200 chains=1", own)
    command("tree", entry=report.main)
    written = {
        kind: Path(f"tree/report.{kind}").read_text("utf-8")
        for kind in ("html", "md", "tex", "csv")
    }
    assert "=a&lt;b&gt;_&amp;|" in written["html"] and "<b>" not in written["html"]
    assert r"=a\<b\>\_\&\|" in written["md"] and "'=a<b>" in written["csv"]
    assert r"=a\textless{}b\textgreater{}\_\&\textbar{}" in written["tex"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_pdflatex_compiles_any_text_and_a_table_of_any_size():
    awkward = r"[a] *b \stop{ $ & % # _ ^ ~ é σ ₂ ‖ 病院 🙂 " + "\x07"
    rows = [["site", *"abcdefghijklmnopqrst"], *[[awkward, *["1.0 ± 0.1"] * 20]] * 100]
    notes = [["sampler.name=fald," * 12, "diverged", awkward]] * 3
    sections = [Section(awkward, awkward, rows), Section("x", rows=notes, is_prose=True)]
    Path("report.tex").write_text(latex(sections, Path()), "utf-8")
    line = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"]
    done = subprocess.run(line, capture_output=True, encoding="latin-1")
    assert done.returncode == 0, done.stdout
    assert Path("report.pdf").exists() and "Overfull" not in done.stdout


def test_an_empty_tree_is_refused(command):
    assert "no run" in command(".", entry=report.main, status=2)


@pytest.mark.slow
def test_an_untrained_start_is_not_listed_as_a_warm_start(blobs, command):
    command(blobs, "sampler=kronecker_sghmc warm_start=none hydra.run.dir=run")
    command("run", entry=report.main)
    assert list(pd.read_csv("run/report.csv")["sampler"]) == ["KroneckerSGHMC"]


def test_runs_that_leave_a_setting_out_are_not_averaged_with_those_that_give_it():
    def run(seed, sampler, **data):
        config = {"seed": seed, "sampler": sampler, "data": {"name": "mnist", **data}}
        return RunSummary(str(seed), {"config": config}, {}, [])

    fald, sgld = {"name": "fald", "p_c": 0.1}, {"name": "sgld"}
    groups = grouped([run(0, fald), run(1, fald), run(2, fald, examples=600), run(3, sgld)])
    assert {group.label: len(group.runs) for group in groups} == {
        "FALD": 2,
        "FALD, data.examples=600": 1,
        "SGLD": 1,
    }
