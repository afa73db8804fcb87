"""`fedlangevin`: the Hydra app."""

import contextlib
import functools
import gc
import io
import logging
import math
import os
import re
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig

from fedlangevin.cli import messages, sweeps
from fedlangevin.cli.config import (
    CONFIGS,
    completed,
    overridden_keys,
    plain,
    refuse_unknown_keys,
    register,
)
from fedlangevin.cli.repeating import with_stored_config
from fedlangevin.errors import FedLangevinError, InputError, InterruptionError, first_line

log = logging.getLogger(__name__)

# Register on import, so that a launcher's worker processes have the settings and resolvers too.
register()


def task(composed: DictConfig) -> float | None:
    """Run one job, and return its validation NLL, or infinity if it failed within a sweep."""
    folder, sweep = Path(HydraConfig.get().runtime.output_dir), sweeps.Sweep.of(composed)
    messages.log_to_console()
    with messages.without_traceback():
        try:
            # torchrun's ranks must all enter a job, and `resume=RUN` names its own folder.
            has_ranks = os.environ.get("WORLD_SIZE", "1") != "1"
            if sweep is None or has_ranks or composed.resume not in (None, "auto"):
                return _score(composed, folder)
            return _score_in(sweep, composed, folder)
        finally:
            with contextlib.suppress(OSError):
                folder.rmdir()  # Hydra made it; it is empty after a refusal or a resume.


def _score_in(sweep: sweeps.Sweep, composed: DictConfig, folder: Path) -> float | None:
    """Return a job's score, from the job before it if that comes to the same run."""
    no_score = InputError(
        "This sweeper minimises the validation NLL, and the job has none. "
        "Add data.validation_fraction=0.1."
    )
    may_bring_validation = composed.data.name in ("arrays", "images", "sites")
    if sweep.optimises and not (composed.data.validation_fraction or may_bring_validation):
        raise no_score
    try:
        score = sweep.once(folder, lambda: _score(composed, folder, sweep))
    except sweeps.SameRunError as same:
        first = same.folder
        log.info("%s is the same run as %s, and gets no folder.", folder.name, first.name)
        score = sweep.once(first, lambda: _score(composed, first, resumes=True))
    if sweep.optimises and score is None:
        raise no_score
    return score


def _score(
    composed: DictConfig, folder: Path, sweep: sweeps.Sweep | None = None, resumes: bool = False
) -> float | None:
    runtime = HydraConfig.get()
    in_sweep = runtime.mode == RunMode.MULTIRUN
    launcher = str(runtime.launcher.get("_target_")) if in_sweep else ""
    try:
        config = plain(composed)
        refuse_unknown_keys(_of_settings(runtime.overrides.task, runtime.runtime.choices), config)
        is_new = config["resume"] in (None, "auto") and os.environ.get("RANK", "0") == "0"
        if is_new:
            _explain_defaults(composed, runtime.overrides.task)
        # A requeued SLURM job starts again with the same arguments.
        if (resumes or "submitit" in launcher) and config["resume"] is None:
            config["resume"] = "auto"
        overridden = overridden_keys(runtime.overrides.task, config)
        turn = runtime.job.num if "joblib" in launcher else 0
        return _imported_launch()(config, overridden, folder, turn, sweep).get("validation_nll")
    except FedLangevinError as error:
        if not in_sweep or isinstance(error, InterruptionError):
            raise
        messages.report(error)
        sweeps.note_failure(Path(runtime.sweep.dir), folder.name, error)
        return math.inf


def _explain_defaults(composed: DictConfig, overrides: list[str]) -> None:
    """Say why the run has its sampler, and which presets of a named experiment it passes over."""
    defaults = completed(composed)
    if defaults.reason:
        log.info("%s", defaults.reason)
    if any(override.startswith("experiment=") for override in overrides):
        for name in defaults.unused_presets:
            log.info("presets.%s does not apply to data=%s.", name, composed.data.name)


def _of_settings(overrides: list[str], groups: Any) -> list[str]:
    """Return the overrides without those that choose from a config group, such as a user's own."""
    return [o for o in overrides if o.partition("=")[0].lstrip("+") not in groups]


@functools.cache
def _imported_launch() -> Callable[..., dict[str, Any]]:
    """Import `launch` only when a job runs, so that --help is quick.

    The imported libraries' objects live until the end, so the garbage collector is told to skip
    them.
    """
    gc.disable()
    try:
        from fedlangevin.cli.launch import launch
    finally:
        gc.freeze()
        gc.enable()
    return launch


def _with_formula_quoted(argument: str) -> str:
    """Put back the quotes that the shell took off a formula: Hydra refuses a bare tilde."""
    key, _, value = argument.partition("=")
    if key != "data.formula" or "~" not in value or value[0] in "'\"":
        return argument
    return f"{key}={QuotedString(value, Quote.double).with_quotes()}"


def composed(overrides: list[str]) -> dict[str, Any]:
    """Return the checked config of these overrides, for the commands that are not Hydra apps."""
    try:
        with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
            refuse_unknown_keys(overrides)
            config = plain(hydra.compose("config", list(map(_with_formula_quoted, overrides))))
    except HydraException as error:
        raise InputError(f"{first_line(error)}. See fedlangevin --help.") from error
    refuse_unknown_keys(overrides, config)
    return config


def _print_settings(app: Callable[[], object]) -> None:
    """Answer `--cfg job` with the values that the run would use, and without the presets."""
    sys.argv = [*sys.argv, "--resolve"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        app()
    print(re.sub(r"^presets:\n( .*\n)*", "", printed.getvalue(), flags=re.MULTILINE), end="")


def main() -> None:
    with messages.without_traceback():
        arguments = sys.argv
        if "--version" in arguments:
            print(f"fedlangevin {metadata.version('fedlangevin')}")
            return
        if not any(word.startswith(("--config-", "-cd", "-cp", "-cn")) for word in arguments):
            refuse_unknown_keys(w for w in arguments[1:] if "=" in w and not w.startswith("-"))
        sys.argv = with_stored_config(list(map(_with_formula_quoted, arguments)))
        app = hydra.main(str(CONFIGS), "config", version_base="1.3")(task)
        try:
            if {"--cfg", "-c"} & set(arguments) and "job" in arguments:
                _print_settings(app)
            else:
                app()
        finally:
            sys.argv = arguments
