"""A report, assembled and written as HTML, Markdown, CSV and LaTeX."""

import re
from collections.abc import Iterable
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from fedlangevin.report import comparison
from fedlangevin.report.figures import further_figures, opening_figure
from fedlangevin.report.formats import Section, latex, markdown, page
from fedlangevin.report.groups import RunSummary, grouped, split_by
from fedlangevin.report.tables import write_csv

_NOTE = (
    "Mean ± standard deviation over the runs of a row, which differ only in their seed. "
    "Rounds, bytes (up and down) and passes over the data are those of the whole run, "
    "with its warm start and all its chains. Pooling the data is not counted."
)
_OF_A_STUDY = {
    "characteristics": "The sites' characteristics",
    "marginal_effects": "Average marginal effects",
    "new_site": "What to expect at a new site",
    "hazard_check": "The check of proportional hazards",
}


def _of_a_study(run: RunSummary) -> list[Section]:
    """Return a section for each of a regression's own tables that this run has."""

    def text(cell: object) -> str:
        return ("" if cell != cell else f"{cell:.4g}") if isinstance(cell, float) else str(cell)

    return [
        Section(
            title, "In the first run.", [list(rows[0]), *([*map(text, r.values())] for r in rows)]
        )
        for name, title in _OF_A_STUDY.items()
        if (rows := run.tables.get(name))
    ]


def _saved(
    figures: Iterable[tuple[str, str, Figure]], folder: Path, title: str
) -> list[tuple[Path, str]]:
    """Write each figure as PNG and PDF, and return its PNG file and its caption."""
    (folder / "figures").mkdir(exist_ok=True)
    stem, images = re.sub(r"\W", "_", title.lower(), flags=re.ASCII), []
    for name, caption, figure in figures:
        path = folder / "figures" / f"{stem}_{name}.png"
        figure.savefig(path)
        # Many venues refuse Type 3 fonts, which are matplotlib's default.
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})
        images.append((path, caption))
    return images


def write_report(runs: list[RunSummary], folder: Path) -> list[Section]:
    """Write the report into `folder`, and return the sections that it opens with.

    These are each data set's results, and then the runs that have not finished.
    """
    finished = [run for run in runs if run.status == "finished"]
    unfinished = [run for run in runs if run.status != "finished"]
    note = _NOTE + (f" {len(unfinished)} run(s) did not finish: see below." if unfinished else "")
    results, details, frames = [], [], []
    for (data,), data_runs in split_by(finished, ["data.name"]).items():
        groups, title = grouped(data_runs), data or "Runs from Python"
        rows = comparison.compared(groups)
        frames.append(comparison.summary_frame(rows).assign(data=title))
        tables = comparison.result_tables(rows)
        images = _saved(opening_figure(groups), folder, title)
        results.append(Section(title, note, tables.pop("", []), images))
        results += [Section(f"{title}, {name}", rows=table) for name, table in tables.items()]
        results += _of_a_study(groups[0].runs[0])
        if images := _saved(further_figures(groups), folder, title):
            details.append(Section(f"{title}: further figures", figures=images))
        details += [
            Section(f"{title}: {name}", rows=table)
            for name, table in comparison.further_tables(rows).items()
        ]
    if unfinished:
        listed = comparison.unfinished_rows(unfinished)
        results.append(
            Section("Not finished", "These runs are in no average.", listed, is_prose=True)
        )
    statuses = pd.DataFrame([{"run": run.name, "status": run.status} for run in unfinished])
    write_csv(pd.concat([*frames, statuses], ignore_index=True), folder / "report.csv")
    write_csv(comparison.runs_frame(runs), folder / "runs.csv")
    sections = results + details
    for suffix, text in {
        "md": markdown(sections, folder),
        "tex": latex(sections, folder),
        "html": page(sections),
    }.items():
        (folder / f"report.{suffix}").write_text(text, encoding="utf-8")
    return results
