"""From Hydra's config to a plain, checked dictionary. Imports no torch."""

import difflib
import functools
import inspect
import json
import logging
import re
import secrets
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fedlangevin.cli.sweeps import job_folder
from fedlangevin.config import declarations, defaults, presets, settings
from fedlangevin.config.declarations import CONFIGS
from fedlangevin.errors import InputError, first_line

log = logging.getLogger(__name__)

_OPTIONAL_SECTIONS = ("sampler", "warm_start", "data", "partition", "model", "likelihood", "prior")
_FAMILIES = Path(__file__).resolve().parents[1] / "regression/families"
_NAMES = ("data.name", "partition.name", "likelihood.name")
_Built = TypeVar("_Built")


def register() -> None:
    """Give Hydra the declared settings, and the functions that the configs call."""
    resolvers: dict[str, Callable[..., Any]] = {
        "job_folder": job_folder,
        "default": _default,
        "unique": lambda: secrets.token_hex(3),
    }
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True, use_cache=name == "unique")
    config: dict[str, Any] = {}
    # The open keys come first, since `--resolve` works in place and in order.
    values = {key: f"${{default:{key}}}" for key in defaults.open_keys()}
    declared = {key: entry.default for key, entry in declarations.declared().items()}
    partition = {key: f"${{default:{key}}}" for key in presets.PARTITION_KEYS}
    for name, value in (values | declared | values | partition).items():
        section, _, key = name.rpartition(".")
        (config.setdefault(section, {}) if section else config)[key] = value
    store = ConfigStore.instance()
    store.store("declared", config)
    families = {path.stem for path in _FAMILIES.glob("*.py")} - {"__init__", "base"}
    for name in {"auto", *families, *declarations.choices("likelihood")}:
        store.store(name, {"name": name}, group="likelihood")


def _default(key: str, _root_: DictConfig) -> object:
    """Resolve `${default:KEY}`. A preset's value may be an interpolation itself."""
    value = completed(_root_).values[key]
    if isinstance(value, str) and "${" in value:
        return OmegaConf.create({"value": value}, parent=_root_).value
    return value


def completed(composed: DictConfig) -> defaults.Completed:
    """Return the defaults for what the config's files and the overrides leave open."""
    given = {
        key: OmegaConf.select(composed, key)
        for key in ("data.name", "model._target_", "experiment", "run.rounds", "run.bytes")
    }
    written: Any = OmegaConf.to_container(composed)
    for name in defaults.open_keys():
        section, _, key = name.rpartition(".")
        value = (written.get(section, {}) if section else written).get(key, "${default:")
        if not str(value).startswith("${default:"):
            is_plain = "${" not in str(value) or re.search(r"\.|chains", str(value))
            given[name] = value if is_plain else OmegaConf.select(composed, name)
    return _completed(json.dumps(given), json.dumps(written.get("presets") or {}))


@functools.lru_cache(maxsize=8)
def _completed(given: str, written_presets: str) -> defaults.Completed:
    if '"sampler._target_"' in given:
        find_modules_here()
    return defaults.complete(json.loads(given), json.loads(written_presets))


def refuse_unknown_keys(overrides: Iterable[str], config: dict[str, Any] | None = None) -> None:
    """Refuse an override that names no setting, and suggest the nearest one.

    Without `config`, this runs before Hydra would advise adding a `+`. With it, it checks the keys
    that have a `+`. A model takes any argument, and so does a sampler of the user's own.
    """
    known = [*declarations.declared(), *defaults.open_keys(), "model.name", "model._target_"]
    groups = [path.name for path in CONFIGS.iterdir() if path.is_dir()] + ["likelihood"]
    is_ours = config is not None and declarations.built_in_sampler(config["sampler"]["_target_"])
    free = ("model.", "hydra.", "hydra/", *(() if is_ours else ("sampler.",)))
    for override in overrides:
        key = override.partition("=")[0].lstrip("+~")
        is_added = override.startswith("+") and "@" not in key
        if key.startswith(free) or key in groups or (config is not None and not is_added):
            continue
        if not any(f"{key}.".startswith((f"{name}.", f"{name}@")) for name in (*known, *_NAMES)):
            raise InputError(f"There is no setting {key}. {_nearest(key, known + groups)}")


def _nearest(key: str, known: list[str]) -> str:
    def likeness(name: str) -> float:
        pairs = (key, name), (key.rpartition(".")[2], name.rpartition(".")[2])
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return f"The nearest is {max(known, key=likeness)}; fedlangevin --cfg job lists them all."


def find_modules_here() -> None:
    """Put the working folder on `sys.path`, as `python -m` does and a console script does not."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def plain(composed: DictConfig) -> dict[str, Any]:
    """Return the config as a resolved and checked dictionary.

    Its paths are made absolute, so that a run resumes from any folder.
    """
    try:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"A setting has no value ({first_line(error)}). Give it one.") from error
    presets.check(config.pop("presets", None) or {}, defaults.open_keys())
    config.pop("tuned", None)  # An earlier release printed it with the settings.
    if config["warm_start"]["name"] == "auto":
        config["warm_start"]["name"] = "none"
    if isinstance(variance := config["prior"]["variance"], dict):
        config["prior"]["variance"] = [list(item) for item in variance.items()]  # In their order.
    declarations.check(config)
    model = config["model"]
    is_own = not str(model["_target_"]).startswith("fedlangevin.")
    if is_own and (CONFIGS / "model" / f"{model.setdefault('name', 'mlp')}.yaml").exists():
        model["name"] = model["_target_"]  # The name was that of the model that it replaces.
    for key in settings.PATHS:
        section, name = key.split(".")
        path = config[section][name]
        if path is not None and (key, path) != ("evaluation.reference", "exact"):
            config[section][name] = str(Path(path).expanduser().absolute())
    if config["resume"] in (None, "auto") and config["run"]["iterations"]:
        Choices(config).build("run", settings.Length).filled_in()
    return config


def overridden_keys(overrides: Iterable[str], config: dict[str, Any]) -> list[str]:
    """The dotted names that the command line set; `sampler=fald` sets `sampler.name`."""
    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    return [f"{key}.name" if isinstance(config.get(key), dict) else key for key in keys]


class Choices:
    """A config that notes which settings were used, so that the others can be dropped."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config
        self._used: set[str] = set()

    def __getitem__(self, key: str) -> Any:
        section, _, name = key.partition(".")
        self._used.add(key)
        if name and name not in self.config.get(
            section, ()
        ):  # An earlier release did not store it.
            return declarations.declared()[key].default
        return self.config[section][name] if name else self.config[section]

    def arguments(self, section: str, function: Callable[..., Any]) -> dict[str, Any]:
        """Return those of the section's settings that are parameters of `function`."""
        named = inspect.signature(function).parameters
        return {name: self[f"{section}.{name}"] for name in self.config[section] if name in named}

    def build(self, section: str, kind: Callable[..., _Built]) -> _Built:
        return kind(**self.arguments(section, kind))

    def used(self, overridden: Iterable[str]) -> dict[str, Any]:
        """Return the config without its unused settings, and log any override among those."""
        config = dict(self.config)
        for section in _OPTIONAL_SECTIONS:
            config[section] = {
                name: value
                for name, value in self.config[section].items()
                if any(f"{key}.".startswith(f"{section}.{name}.") for key in self._used)
            }
        dropped = settings.flatten(self.config).keys() - settings.flatten(config).keys()
        for key in sorted(dropped.intersection(overridden)):
            section = key.partition(".")[0]
            owner = section if "name" in config[section] else "data"
            log.info("%s does not apply to %s=%s.", key, owner, config[owner]["name"])
        return config
