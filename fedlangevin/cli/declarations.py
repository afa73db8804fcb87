"""Every setting, read from the source of the class that declares it, so without importing torch."""

import ast
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from fedlangevin import settings
from fedlangevin.cli.command_settings import COMMAND_SETTINGS

_PACKAGE = Path(__file__).resolve().parents[1]
_BY_CHOICE = ("sampler", "warm_start")
"""Sections whose defaults depend on which class is chosen."""


class Declared(NamedTuple):
    default: Any
    rule: settings.Rule
    meaning: str


@dataclass(frozen=True)
class Kind:
    """A class of settings, with what it inherits."""

    module: str
    constants: dict[str, Any]
    fields: dict[str, Declared]


@cache
def kinds() -> dict[str, Kind]:
    definitions = {
        node.name: (node, ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts))
        for path in sorted(_PACKAGE.rglob("*.py"))
        if b"setting(" in (source := path.read_bytes())
        or path.parent.name in ("samplers", "likelihoods")
        if path.stem != "stepwise_forms"  # Its classes repeat the samplers' names.
        for node in ast.parse(source).body
        if isinstance(node, ast.ClassDef)
    }

    @cache
    def read(name: str) -> Kind:
        node, module = definitions[name]
        kind = Kind(module, {}, {})
        for base in filter(definitions.__contains__, map(ast.unparse, reversed(node.bases))):
            kind.constants.update({k: v for k, v in read(base).constants.items() if k != "name"})
            kind.fields.update(read(base).fields)
        for line in node.body:
            match line:
                case ast.Assign([ast.Name(key)], ast.Constant(value)):
                    kind.constants[key] = value
                case ast.AnnAssign(ast.Name(key), _, ast.Call(ast.Name("setting")) as call):
                    code = compile(ast.Expression(call), module, "eval")
                    kind.fields[key] = eval(code, vars(settings) | {"setting": Declared})
                case ast.AnnAssign(ast.Name(key), _, ast.Constant(value)) if key in kind.fields:
                    kind.fields[key] = kind.fields[key]._replace(default=value)
        return kind

    return {name: read(name) for name in definitions if read(name).fields or read(name).constants}


def choices(section: str) -> dict[str, Kind]:
    """The section's classes that have a `name`."""
    named = [kind for kind in kinds().values() if "name" in kind.constants]
    return {k.constants["name"]: k for k in named if k.constants.get("section") == section}


def built_in_sampler(target: str) -> Kind | None:
    module, _, name = target.rpartition(".")
    kind = kinds().get(name)
    is_sampler = kind is not None and kind.constants.get("section") == "sampler"
    return kind if is_sampler and kind and module in ("fedlangevin.samplers", kind.module) else None


@cache
def declared() -> dict[str, Declared]:
    """By dotted name. Of several declarations, that of the plainest class stands for all."""
    found: dict[str, Declared] = {}
    for kind in sorted(kinds().values(), key=lambda kind: len(kind.fields)):
        for key, entry in kind.fields.items():
            found.setdefault(f"{kind.constants.get('section', '')}.{key}".lstrip("."), entry)
    return found | {key: Declared(*entry) for key, entry in COMMAND_SETTINGS.items()}


def by_choice(configs: Path) -> dict[str, dict[str, Kind]]:
    targets = [yaml.safe_load(path.read_bytes()) for path in sorted(configs.glob("sampler/*.yaml"))]
    samplers = {t["name"]: kind for t in targets if (kind := built_in_sampler(t["_target_"]))}
    return {"sampler": samplers, "warm_start": choices("warm_start")}


def as_config(configs: Path) -> dict[str, Any]:
    """A section lists the keys of all its choices, since a sweep may set one that few use."""
    config: dict[str, Any] = {"tuned": {"others": {"step_size": None, "batch_size": None}}}
    # First, since `--resolve` works in place, and the usual choice asks which keys were left open.
    config |= {"sampler": {"name": "???", "_target_": "???"}, "warm_start": {"name": "???"}}
    for name, entry in declared().items():
        section, _, key = name.rpartition(".")
        value = f"${{default:{section},{key}}}" if section in _BY_CHOICE else entry.default
        (config.setdefault(section, {}) if section else config)[key] = value
    for section, named in by_choice(configs).items():
        for name, kind in named.items():
            for key, entry in kind.fields.items():
                if entry.default != declared()[f"{section}.{key}"].default:
                    config["tuned"].setdefault(name, {})[key] = entry.default
    return config


def check(config: dict[str, Any]) -> None:
    """Refuse the first value that breaks its rule. A user's sampler checks its own when built."""
    rules = {name: entry.rule for name, entry in declared().items()}
    if (sampler := built_in_sampler(config["sampler"]["_target_"])) is None:
        rules = {name: rule for name, rule in rules.items() if not name.startswith("sampler.")}
    else:
        rules |= {f"sampler.{key}": entry.rule for key, entry in sampler.fields.items()}
    for name, value in settings.flatten(config).items():
        if name in rules and not (name == "prior.variance" and isinstance(value, list)):
            rules[name].check(name, value)
