"""`--config-path RUN`: a new run with a stored run's settings."""

import argparse
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore

from fedlangevin.config.declarations import CONFIGS
from fedlangevin.errors import InputError, first_line


def with_stored_config(arguments: list[str]) -> list[str]:
    """Rewrite the command's arguments, so that `--config-path RUN` uses that run's config.

    A run's config lists only what applied to it, so it goes on top of the declared settings.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config-path", "-cp", type=Path)
    parser.add_argument("--config-name", "-cn", default="config")
    given, others = parser.parse_known_args(arguments[1:])
    if given.config_path is None or not given.config_path.expanduser().is_dir():
        return arguments
    file = given.config_path.expanduser() / f"{given.config_name.removesuffix('.yaml')}.yaml"
    try:
        stored = yaml.safe_load(file.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read {file} ({first_line(error)}). Check the path.") from error
    if not isinstance(stored, dict) or {"defaults", "tuned"} & stored.keys():
        # Hydra would look for a relative path inside this package.
        return [
            arguments[0],
            f"--config-path={file.parent.absolute()}",
            f"-cn={file.stem}",
            *others,
        ]
    if "data" not in stored:
        raise InputError(f"{file} is of a run that was started from Python: repeat it there.")
    main = yaml.safe_load((CONFIGS / "config.yaml").read_bytes())
    of_hydra = [entry for entry in main["defaults"] if "hydra/" in str(entry)]
    frame = {"defaults": ["declared", "_self_", *of_hydra], "hydra": main["hydra"]}
    ConfigStore.instance().store("stored", _literal(stored) | frame)
    return [arguments[0], "--config-name=stored", *others]


def _literal(value: Any) -> Any:
    """Escape `${` in every string, since a column's name may look like an interpolation."""
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return value.replace("${", r"\${") if isinstance(value, str) else value
