"""How long some sweeps will take on this device, from a few iterations of each kind of job.

Usage: forecast.py OVERRIDE... + OVERRIDE... +, where a plus ends each sweep.
"""

import itertools
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import torch
from benchmarks.iterations import started
from benchmarks.workload import STEP
from hydra.core.override_parser.overrides_parser import OverridesParser

from fedlangevin.cli import messages
from fedlangevin.cli.config import Choices, overridden_keys
from fedlangevin.cli.main import composed
from fedlangevin.cli.targets import spec_of
from fedlangevin.config.settings import Length, values_of
from fedlangevin.devices import choose_device, keep_freed_memory, repeatable
from fedlangevin.federation.in_process import InProcess
from fedlangevin.runs import budget
from fedlangevin.runs.job import Job
from fedlangevin.runs.loop import RunCallbacks
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.warm_starts.training import TrainedWarmStart
from fedlangevin.samplers import FSGLD, Sampler, VRFALDStar
from fedlangevin.samplers.runtime.plan import Plan

_FEW_EXAMPLES = 640
"""An iteration's time does not depend on the data's size, but that of a sampler's start does."""
_SECONDS_OF_EACH = 0.5
_SAME_PACE = ("seed", "partition.share", "run.iterations", "sampler.step_size")
"""Jobs that differ only in these settings are timed once."""


def jobs_of(sweep: list[str]) -> Iterator[tuple[str, ...]]:
    """Yield each combination of the sweep's values, without Hydra's own settings."""
    parsed = OverridesParser.create().parse_overrides(sweep)
    yield from itertools.product(
        *(
            [f"{one.get_key_element()}={value}" for value in one.sweep_string_iterator()]
            if one.is_sweep_override()
            else [str(one.input_line)]
            for one in parsed
            if not one.is_hydra_override()
        )
    )


def opened(overrides: tuple[str, ...]) -> Job:
    """Return the job with its data and its plan, and nothing run or written."""
    config, transport = composed(list(overrides)), InProcess()
    del config["resume"]
    device, keys = choose_device(config["device"]), overridden_keys(list(overrides), config)
    spec = spec_of(Choices(config), keys, device, transport.site.share)
    with tempfile.TemporaryDirectory() as scratch:
        job = Job(spec, RunFolder(scratch), None, transport, device)
        job.watchers = RunCallbacks(shows_progress=False)
        job._check()
    return job


def seconds_an_iteration(sampler: Sampler, job: Job, chains: int) -> float:
    potential = job.transport.site.potential
    is_cpu = potential.device.type == "cpu"
    timed = 1 if is_cpu else chains  # One chain keeps a CPU busy, and ten can take minutes.
    chain = started(sampler, potential, timed, Length(10**6, 0), STEP)

    def pace(count: int) -> float:
        began, last = time.perf_counter(), chain.iteration + count
        while chain.iteration < last:
            chain.advance(last)
        float(chain.position().sum())  # This waits for the device.
        return (time.perf_counter() - began) / count

    pace(1 if is_cpu else 12)  # Kernels and graphs are made once.
    if (seconds := pace(1)) < _SECONDS_OF_EACH:
        seconds = pace(round(_SECONDS_OF_EACH / seconds))
    return seconds * chains / timed


@cache
def paces(overrides: tuple[str, ...]) -> tuple[float, float]:
    """Return the seconds of an iteration of the sampler, and of one chain's warm start."""
    job = opened((*overrides, f"data.examples={_FEW_EXAMPLES}"))
    sampler, warm_start = _steps_only(job.spec.sampler), job.spec.warm_start
    with repeatable(job.transport.site.device):
        sampling = seconds_an_iteration(sampler, job, job.problem.plan.chains)
        if not isinstance(warm_start, TrainedWarmStart):
            return sampling, 0.0
        together = job.problem.plan.chains if warm_start.pools_data else 1
        optimiser = warm_start.optimiser(job.problem)
        return sampling, seconds_an_iteration(optimiser, job, together) / together


def _steps_only(sampler: Sampler) -> Sampler:
    """Leave out the rare, long work, which a few iterations would miss or count too often."""
    if isinstance(sampler, VRFALDStar):
        return replace(sampler, q_c=1e-12)
    return replace(sampler, surrogate_steps=4) if isinstance(sampler, FSGLD) else sampler


def _sampling_seconds(sampler: Sampler, plan: Plan, pace: float) -> float:
    """The rare work is charged by its passes over the data, at the pace of the steps."""
    whole, steps = (budget.bound(one, plan).passes() for one in (sampler, _steps_only(sampler)))
    return pace * plan.length.iterations * whole / steps


def forecast(sweeps: list[list[str]]) -> str:
    seconds: dict[str, float] = defaultdict(float)
    runs: Counter[str] = Counter()
    warm_starts: dict[str, float] = {}
    for overrides in (job for sweep in sweeps for job in jobs_of(sweep)):
        job = opened(overrides)
        spec, plan, name = job.spec, job.problem.plan, job.config["sampler"]["name"]
        alike = tuple(o for o in overrides if o.partition("=")[0] not in _SAME_PACE)
        sampling, training = paces(alike)
        seconds[name] += _sampling_seconds(spec.sampler, plan, sampling)
        runs[name] += 1
        if isinstance(spec.warm_start, TrainedWarmStart):  # The cache shares it between jobs.
            recipe = values_of(spec.warm_start), spec.seed, job.config["partition"]
            for chain in range(plan.chains):
                warm_starts[repr((recipe, chain))] = training * spec.warm_start.steps(plan)
    device = job.transport.site.device
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    times = {f"{name}, {count} run(s)": seconds[name] for name, count in runs.items()}
    times[f"{len(warm_starts)} warm start(s)"] = sum(warm_starts.values())
    table = messages.table([[name, in_words(taken)] for name, taken in times.items()])
    return (
        f"{table}\nThe {runs.total()} runs take about {in_words(sum(times.values()))} on {card}, "
        "one after another. This is scaled from a few iterations, and leaves out the scoring."
    )


def in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} seconds"


if __name__ == "__main__":
    keep_freed_memory()
    print("Timing a few iterations of each kind of job.", file=sys.stderr)
    groups = itertools.groupby(sys.argv[1:], lambda word: word == "+")
    with messages.without_traceback():
        print(forecast([list(words) for is_end, words in groups if not is_end]))
