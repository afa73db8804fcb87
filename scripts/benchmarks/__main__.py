"""Speed and memory, as ratios measured in one run."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import checkout
import torch

from benchmarks import deployed, ensemble, iterations, stored, whole_runs
from benchmarks.timing import Result
from fedlangevin.cli import messages
from fedlangevin.devices import choose_device, keep_freed_memory

Part = Callable[[torch.device, int], Iterator[Result]]
PARTS: dict[str, Part] = {
    "runs": whole_runs.whole_runs,  # First: a child's peak memory starts at its parent's.
    "regression": whole_runs.regressions,
    "streams": whole_runs.streams,
    "lenet": iterations.lenet,
    "ensemble": ensemble.time_to_nll,
    "ensemble_6000": partial(ensemble.time_to_nll, images=6000),
    "resnet": iterations.resnet,
    "gaussian": iterations.gaussian,
    "libraries": iterations.libraries,
    "peer": iterations.peer,
}
ONLY_WHEN_NAMED: dict[str, Part] = {"deployed": deployed.deployed, "masked": deployed.masked}
PARTS |= ONLY_WHEN_NAMED

parser = argparse.ArgumentParser("scripts/benchmark", description="Run it on an idle machine.")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(PARTS)}")
parser.add_argument("--device", default="auto")
parser.add_argument("--turns", type=int, default=11, help="how often each contender is timed")
parser.add_argument("--output", type=Path, help="a CSV file, in which each part replaces its rows")
arguments, commit = parser.parse_args(), checkout.commit()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")
with messages.without_traceback():
    device = choose_device(arguments.device)
    keep_freed_memory()  # As the command does; the baselines gain from it too.
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads.")
    print(f"{'':62}{'median':>8} {'(quartiles)':16}target")
    for name, part in PARTS.items():
        if name in (arguments.parts or PARTS.keys() - ONLY_WHEN_NAMED):
            torch.manual_seed(0)
            results = []
            for result in part(device, arguments.turns):
                print(result, flush=True)
                results.append(result)
            if arguments.output:
                stored.replace_part(arguments.output, name, results, commit)
