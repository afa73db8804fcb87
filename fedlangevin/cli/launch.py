"""From a checked config to a finished run."""

import contextlib
import logging
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fedlangevin.cli import messages
from fedlangevin.cli.config import Choices, find_modules_here
from fedlangevin.cli.summary import print_summary
from fedlangevin.cli.sweeps import Sweep
from fedlangevin.cli.targets import spec_of
from fedlangevin.config import declarations, settings
from fedlangevin.config.sampler_choice import KRONECKER
from fedlangevin.data.dataset import RankInfo
from fedlangevin.devices import choose_device, keep_freed_memory
from fedlangevin.errors import InputError, ResumableError
from fedlangevin.federation.torchrun import check_own_gpu, connected
from fedlangevin.models import specification
from fedlangevin.runs import resuming
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.job import Job
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.storage.folder import RunFolder

log = logging.getLogger(__name__)


def launch(
    config: dict[str, Any], overridden: list[str], path: Path, turn: int, sweep: Sweep | None = None
) -> dict[str, Any]:
    """Start or resume the run, and return its metrics on rank 0.

    `turn` deals out the GPUs among jobs that run side by side. A new run that `sweep` already has
    in another folder raises `SameRunError`.
    """
    keep_freed_memory()
    resume = config.pop("resume")
    folder = RunFolder(path if resume in (None, "auto") else resume)
    device = choose_device(config["device"], turn)
    with contextlib.ExitStack() as stack:
        transport = stack.enter_context(connected(device, config["run"]["peer_timeout"]))
        share = transport.site.share
        messages.log_to_console(quiet=not share.is_server)
        claim = stack.enter_context(contextlib.ExitStack())
        record = claim.enter_context(_claimed(folder, resume)) if share.is_server else None
        if (record := transport.from_server(record)) is not None:
            # A config without this key is from a release whose defaults were others.
            has_our_defaults = "ensemble" in record["config"].get("evaluation", {})
            if config["sampler"]["name"] == KRONECKER != record["config"]["sampler"]["name"]:
                has_our_defaults = False
            config = _continued(
                record["config"], config, overridden, resume == "auto" and has_our_defaults
            )
            is_whole = transport.from_server(share.is_server and bool(folder.metrics()))
            if record["status"] == "finished" and config == record["config"] and is_whole:
                advice = " A larger run.iterations lengthens it." * (
                    not resuming.has_budget(config)
                )
                log.info("%s is finished.%s", folder.path, advice)
                return folder.metrics() if share.is_server else {}
            device = choose_device(config["device"], turn)
            check_own_gpu(device)
        if _foreign(config):
            find_modules_here()
        choices = Choices(config)
        try:
            spec = spec_of(choices, overridden, device, share)
            if sweep and record is None:
                sweep.claim(folder.path, spec.config())
            if config.get("transport") == "deployed":
                claim.close()  # The server's process takes the lock.
                metrics = _deploy(spec, folder, share)
            else:
                metrics = Job(spec, folder, record, transport, device).run()
        except ResumableError as error:
            error.args = (f"{error} Continue with:\n  {_resume_command(folder, config)}",)
            raise
        if share.is_server:
            print_summary(folder)
            diagnostics.warn_if_unconverged(spec.sampler, metrics)
        return metrics


@contextlib.contextmanager
def _claimed(folder: RunFolder, resume: str | None) -> Iterator[dict[str, Any] | None]:
    if resume not in (None, "auto"):
        folder.record()  # Refuse a misspelt folder before the lock would create it.
    with (
        folder.claimed(resume is not None) as record,
        messages.log_to_file(folder.path / "run.log"),
    ):
        if record is not None and resume != "auto" and not folder.checkpoint_file.exists():
            record["status"] = "interrupted"  # That is how damaged draws are made again.
        yield record


def _continued(
    stored: dict[str, Any], composed: dict[str, Any], overridden: list[str], repeats_all: bool
) -> dict[str, Any]:
    """Return the stored config, updated with the new command's overrides.

    With `repeats_all`, it is updated with all of that command's settings.
    """
    if "data" not in stored:
        raise InputError("This run was started from Python: continue it there, with resume=True.")
    flat = settings.flatten(composed)
    following = {"run.burn_in", "run.thinning", "run.log_every"} - set(overridden)
    asked = [
        key for key in (flat if repeats_all else overridden) if key in flat and key not in following
    ]
    config = resuming.continued(stored, {key: flat[key] for key in asked})
    declarations.check(config)
    if target := min(_foreign(config) - _foreign(composed), default=None):
        raise InputError(
            f"This run uses {target}, which is imported only if you ask: repeat the override "
            f"that names it, as in model._target_={target}."
        )
    return config


def _foreign(config: dict[str, Any]) -> set[str]:
    """Return the config's `_target_`s that are not built in, and so import the user's code."""
    targets = specification.targets(config) - specification.BUILT_IN
    return {name for name in targets if declarations.built_in_sampler(name) is None}


def _resume_command(folder: RunFolder, config: dict[str, Any]) -> str:
    foreign = [s for s in ("model", "sampler") if _foreign(config[s])]
    repeated = [f"{section}._target_={config[section]['_target_']}" for section in foreign]
    path = str(folder.path.absolute())
    # Hydra's grammar needs quotes around the commas and equals signs of a sweep's folders.
    value = path if re.fullmatch(r"[\w./-]+", path, re.ASCII) else f'"{path}"'
    return shlex.join(["fedlangevin", f"resume={value}", *repeated])


def _deploy(spec: RunSpec, folder: RunFolder, share: RankInfo) -> dict[str, Any]:
    from fedlangevin.deploy.jobs import deployable
    from fedlangevin.deploy.local import run_locally, site_names

    if share.ranks > 1:
        raise InputError("transport=deployed starts its own processes: start it without torchrun.")
    if not spec.target.files:
        raise InputError("Name a file for each site, as in data.file='sites/*.csv'.")
    if absent := [file for file in spec.target.files.values() if not Path(file).exists()]:
        raise InputError(f"There is no file {absent[0]}. Check data.root and partition.clients.")
    with messages.log_to_file(folder.path / "run.log"):
        run_locally(deployable(spec, site_names(list(spec.target.files))), folder)
    return folder.metrics()
