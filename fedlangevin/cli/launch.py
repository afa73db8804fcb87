"""From a checked config to a finished run."""

import contextlib
import json
import logging
import re
import shlex
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fedlangevin import settings
from fedlangevin.cli import messages
from fedlangevin.cli.config import Choices, find_modules_here, length_of
from fedlangevin.cli.problems import build_problem
from fedlangevin.cli.summary import print_summary
from fedlangevin.devices import choose_device, keep_freed_memory
from fedlangevin.errors import InputError, ResumableError
from fedlangevin.federation import World, joined_world
from fedlangevin.models import specification
from fedlangevin.runs import resuming
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.job import Job
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.warm_starts.methods import WARM_STARTS, WarmStart
from fedlangevin.samplers import Sampler

log = logging.getLogger(__name__)


def launch(config: dict[str, Any], overridden: list[str], path: Path, turn: int) -> dict[str, Any]:
    """The run's metrics, on rank 0. `turn` deals out the GPUs among jobs that run side by side."""
    keep_freed_memory()
    resume = config.pop("resume")
    folder = RunFolder(path if resume in (None, "auto") else resume)
    device = choose_device(config["device"], turn)
    with contextlib.ExitStack() as stack:
        world = stack.enter_context(joined_world(device, config["run"]["peer_timeout"]))
        messages.log_to_console(quiet=not world.is_server)
        stored = stack.enter_context(_claimed(folder, resume, world))
        engine = None
        if stored is not None:
            config = _continued(stored["config"], config, overridden, resume == "auto")
            if stored["status"] == "finished" and config == stored["config"]:
                log.info("%s is finished. A larger run.iterations lengthens it.", folder.path)
                return folder.metrics() if world.is_server else {}
            device, engine = choose_device(config["device"], turn), stored.get("engine")
        if _foreign(config):
            find_modules_here()
        choices, length = Choices(config), length_of(config)
        config["run"] |= asdict(length)
        sampler, warm_start = _sampler(choices, world), _warm_start(choices, world)
        problem = build_problem(choices, device, world, engine)
        job = Job(
            problem=problem,
            sampler=sampler,
            warm_start=warm_start,
            length=length,
            chains=config["chains"],
            seed=config["seed"],
            folder=folder,
            config=choices.used(overridden),
            world=world,
        )
        try:
            metrics = job.run()
        except ResumableError as error:
            error.args = (f"{error} Continue with:\n  {_resume_command(folder, config)}",)
            raise
        if world.is_server:
            print_summary(folder)
            diagnostics.warn_if_unconverged(sampler, metrics)
        return metrics


@contextlib.contextmanager
def _claimed(
    folder: RunFolder, resume: str | None, world: World
) -> Iterator[dict[str, Any] | None]:
    """Rank 0 locks the folder. Every rank gets its record, if the run is to be continued."""
    with contextlib.ExitStack() as stack:
        record = None
        if world.is_server:
            if resume not in (None, "auto"):
                folder.record()  # Before the lock, which would make a misspelt folder.
            stack.enter_context(folder.locked())
            if resume is not None and folder.holds_run():
                record = folder.record()
                if resume != "auto" and not folder.checkpoint_file.exists():
                    record["status"] = "interrupted"  # That is how damaged draws are made again.
            else:
                folder.refuse_to_overwrite()
            stack.enter_context(messages.log_to_file(folder.path / "run.log"))
        yield json.loads(world.from_server(json.dumps(record).encode()))


def _continued(
    stored: dict[str, Any], composed: dict[str, Any], overridden: list[str], whole: bool
) -> dict[str, Any]:
    """The stored config, with the new command's `whole` config or only its overrides."""
    if "data" not in stored:
        raise InputError("This run was started from Python: continue it there, with resume=True.")
    flat = settings.flatten(composed)
    following = {"run.burn_in", "run.thinning", "run.log_every"} - set(overridden)
    asked = [key for key in (flat if whole else overridden) if key in flat and key not in following]
    config = resuming.continued(stored, {key: flat[key] for key in asked})
    settings.check(**config)
    if target := min(_foreign(config) - _foreign(composed), default=None):
        raise InputError(
            f"This run uses {target}, which is imported only if you ask: repeat the override "
            f"that names it, as in model._target_={target}."
        )
    return config


def _foreign(config: dict[str, Any]) -> set[str]:
    targets = specification.targets(config) - specification.BUILT_IN
    return {name for name in targets if not re.fullmatch(r"fedlangevin\.samplers\.\w+", name)}


def _resume_command(folder: RunFolder, config: dict[str, Any]) -> str:
    own = [s for s in ("model", "sampler") if _foreign(config[s])]
    repeated = [f"{section}._target_={config[section]['_target_']}" for section in own]
    path = str(folder.path.absolute())
    # Hydra's grammar needs quotes around the commas and equals signs of a sweep's folders.
    value = path if re.fullmatch(r"[\w./-]+", path, re.ASCII) else f'"{path}"'
    return shlex.join(["fedlangevin", f"resume={value}", *repeated])


def _sampler(choices: Choices, world: World) -> Sampler:
    name, kind = choices["sampler.name"], specification.resolve(choices["sampler._target_"])
    if not (isinstance(kind, type) and issubclass(kind, Sampler)):
        raise InputError(f"sampler._target_ of {name} must be a subclass of fedlangevin.Sampler.")
    if world.size > 1 and not kind.scales_out:
        raise InputError(
            f"sampler={name} cannot run on several ranks. Start it without torchrun, or use "
            "fald or vr_fald_star."
        )
    return kind(**choices.arguments("sampler", kind))


def _warm_start(choices: Choices, world: World) -> WarmStart:
    kind = WARM_STARTS[choices["warm_start.name"]]
    if world.size > 1 and not kind.scales_out:
        raise InputError(
            f"warm_start={kind.name} pools the data, so it cannot run on several ranks. "
            "Use warm_start=federated or weights."
        )
    arguments = choices.arguments("warm_start", kind)
    if arguments.get("file", "") is None:
        raise InputError(
            "warm_start=weights needs a file or a run folder: add warm_start.file=PATH."
        )
    return kind(**arguments)
