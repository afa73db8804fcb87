"""The benchmark's CSV file, which may be filled by several runs."""

import csv
from pathlib import Path

from benchmarks.timing import Result

_COLUMNS = ["part", "measure", "median", "low", "high", "detail", "commit"]


def replace_part(file: Path, part: str, results: list[Result], commit: str) -> None:
    """Put these results in the place of the part's rows, and leave the other rows as they are."""
    rows = list(csv.reader(file.read_text("utf-8").splitlines()))[1:] if file.exists() else []
    place = next((index for index, row in enumerate(rows) if row[0] == part), len(rows))
    rows = [row for row in rows if row[0] != part]
    for offset, result in enumerate(results):
        low, median, high = (f"{figure:.4g}" for figure in result.quartiles())
        row = [part, result.name.strip(), median, low, high, result.detail, commit]
        rows.insert(place + offset, row)
    with file.open("w", encoding="utf-8", newline="") as opened:
        csv.writer(opened, lineterminator="\n").writerows([_COLUMNS, *rows])
