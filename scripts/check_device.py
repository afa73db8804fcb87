"""Check the samplers on a device against exact answers and the CPU, time them, and report.

The exit status is 0 only if every check ran and passed, and no CUDA graph was dropped.
"""

import argparse
import logging
import platform
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import checkout
import dependencies
import torch

from fedlangevin import graphs
from fedlangevin.cli import messages
from fedlangevin.devices import choose_device, keep_freed_memory, repeatable
from fedlangevin.errors import first_line

OK, FAILED, DROPPED, SKIPPED = "ok", "FAILED", "DROPPED", "SKIPPED"

Finding = tuple[str, bool | None]
"""What was found, and whether it passes. A time neither passes nor fails."""
Check = Callable[[], Iterable[Finding]]


class Row(NamedTuple):
    verdict: str
    check: str
    finding: str


def rows_of(name: str, check: Check) -> Iterator[Row]:
    """Run one check, and add what became of its graphs. Whatever it raises, the others go on."""
    rows = []
    with graphs.watching() as outcomes:
        try:
            for finding, passes in check():
                rows.append(Row({True: OK, False: FAILED, None: ""}[passes], name, finding))
        except ModuleNotFoundError as error:
            rows.append(Row(SKIPPED, name, f"It needs the module {error.name}."))
        except Exception as error:
            traceback.print_exc()  # This is a fault of ours, and whoever mends it needs the place.
            rows.append(Row(FAILED, name, f"{type(error).__name__}: {first_line(error)}"))
    rows += [
        Row(OK if outcome == graphs.CAPTURED else DROPPED, name, f"Graph of {work}: {outcome}")
        for work, outcome in outcomes.items()
    ]
    has_dropped = any(row.verdict == DROPPED for row in rows)
    for row in rows:
        yield row._replace(verdict="") if has_dropped and row.verdict == OK else row


def heading(device: torch.device) -> list[str]:
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    lines = [
        f"Device {device} ({card}), torch {torch.__version__}, Python {platform.python_version()}, "
        f"{torch.get_num_threads()} thread(s), commit {checkout.commit()}."
    ]
    if missing := " ".join(dependencies.missing()):
        lines.append(f"Some packages are missing: `python -m pip install {missing}` adds them.")
    if device.type in graphs.CAPTURES:
        lines.append("Each check lists its graphs. Work that it does not list ran without one.")
    else:
        lines.append("This device has no CUDA graphs, so none was tried.")
    return lines


def page(lines: list[str], rows: list[Row], ending: str) -> str:
    cells = [("Verdict", "Check", "Finding"), ("---",) * 3, *rows]
    escapes = str.maketrans({"|": r"\|", "*": r"\*", "<": "&lt;"})
    table = "\n".join(f"| {' | '.join(c.translate(escapes) for c in row)} |" for row in cells)
    return "\n\n".join(["# A report of `scripts/check-device`", *lines, f"**{ending}**", table])


def report(lines: list[str], checks: Mapping[str, Check], output: Path) -> bool:
    """Run the checks, and return whether all passed. The file is kept up to date meanwhile."""
    rows: list[Row] = []
    began = time.perf_counter()
    print(*lines, sep="\n", flush=True)
    output.parent.mkdir(parents=True, exist_ok=True)
    for name, check in checks.items():
        output.write_text(page(lines, rows, f"Unfinished, at: {name}.") + "\n", encoding="utf-8")
        for row in rows_of(name, check):
            print(f"{row.verdict:8}{row.check}. {row.finding}", flush=True)
            rows.append(row)
    faults = Counter(row.verdict for row in rows if row.verdict in (FAILED, DROPPED, SKIPPED))
    counts = ", ".join(f"{count} {verdict.lower()}" for verdict, count in faults.items())
    ending = f"Not passed: {counts}." if faults else "Every check passed."
    ending += f" It took {time.perf_counter() - began:.0f} seconds."
    output.write_text(page(lines, rows, ending) + "\n", encoding="utf-8")
    print(f"{ending} The report is in {output}.")
    return not faults


def checks_on(device: torch.device) -> Mapping[str, Check]:
    try:
        import device_checks
    except ModuleNotFoundError as error:
        absent = error

        def skipped() -> Iterable[Finding]:
            raise absent

        return {"Every check": skipped}
    return device_checks.on(device)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/check-device", description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--only", default="", help="run the checks whose names hold this text")
    parser.add_argument("--output", type=Path, default=Path("outputs/device.md"), help="the report")
    arguments = parser.parse_args()
    keep_freed_memory()
    logging.getLogger("fedlangevin").setLevel(logging.ERROR)  # Jobs this short do not converge.
    with messages.without_traceback():
        device = choose_device(arguments.device)
        every, lines = checks_on(device), heading(device)
        checks = {name: check for name, check in every.items() if arguments.only in name}
        if not checks:
            parser.error(f"--only matches none of these: {'; '.join(every)}")
        if len(checks) < len(every):
            lines.append(f"Only {len(checks)} of the {len(every)} checks were asked for.")
        # As in a run. It must begin before cuBLAS does, which reads its setting only once.
        with repeatable(device):
            sys.exit(not report(lines, checks, arguments.output))


if __name__ == "__main__":
    main()
