"""`fedlangevin-report`: tables and figures from a tree of runs."""

import argparse
from pathlib import Path

from fedlangevin.cli import messages


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="fedlangevin-report",
        description="Compare the runs under a folder, and write tables and figures into it.",
        epilog="Example: fedlangevin-report multirun/2026-01-31_12-00-00",
    )
    parser.add_argument("folder", type=Path, help="a run, a sweep, or any tree of them")
    folder = parser.parse_args().folder
    messages.log_to_console()
    with messages.without_traceback():
        from fedlangevin.opening import summaries
        from fedlangevin.report.documents import write_report

        for section in write_report(summaries(folder), folder):
            table = [messages.table(section.rows)] if section.rows else [section.note]
            print(section.title, *table, "", sep="\n")
        print(
            f"Open {folder / 'report.html'}, which has the figures and the other scores. "
            "It is also there as Markdown, CSV and LaTeX."
        )
