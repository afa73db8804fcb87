"""From the summaries of many runs to the files of their report."""

import re
from pathlib import Path

import pandas as pd

from fedlangevin.report import comparison, documents
from fedlangevin.report.documents import Section
from fedlangevin.report.figures import figures
from fedlangevin.report.groups import RunSummary, grouped, split_by
from fedlangevin.report.tables import write_csv

_NOTE = "Mean ± standard deviation over the runs of a row, which differ only in their seed."


def write_report(runs: list[RunSummary], folder: Path) -> list[Section]:
    """A section for each data set, after one for the runs that have not finished."""
    finished = [run for run in runs if run.status == "finished"]
    unfinished = [run for run in runs if run.status != "finished"]
    sections, frames = [], []
    if unfinished:
        rows = comparison.unfinished_rows(unfinished)
        sections.append(
            Section("Not finished", "These runs are in no average.", rows, is_prose=True)
        )
    for (data,), data_runs in split_by(finished, ["data.name"]).items():
        groups, title = grouped(data_runs), data or "Runs from Python"
        frame = comparison.summary_frame(groups)
        frames.append(frame.assign(data=title))
        images = []
        (folder / "figures").mkdir(exist_ok=True)
        for name, caption, figure in figures(groups):
            stem = re.sub(r"\W", "_", title.lower(), flags=re.ASCII)
            images.append((folder / "figures" / f"{stem}_{name}.png", caption))
            figure.savefig(images[-1][0])
        sections.append(Section(title, _NOTE, comparison.text_rows(frame), images))
    statuses = pd.DataFrame([{"run": run.name, "status": run.status} for run in unfinished])
    write_csv(pd.concat([*frames, statuses], ignore_index=True), folder / "report.csv")
    write_csv(comparison.runs_frame(runs), folder / "runs.csv")
    for suffix, text in {
        "md": documents.markdown(sections, folder),
        "tex": documents.latex(sections),
        "html": documents.page(sections),
    }.items():
        (folder / f"report.{suffix}").write_text(text, encoding="utf-8")
    return sections
