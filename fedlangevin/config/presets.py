"""The `presets` sections of Hydra's files: defaults that depend on the data and on the sampler.

A preset is named after the data to which it applies. Three have other names: `any_data` in an
experiment's file, `timm` for that model, and `base` for every run. docs/settings.md has the format.
"""

import copy
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import yaml

from fedlangevin.config import declarations
from fedlangevin.config.settings import COUNT, flatten, one_of
from fedlangevin.errors import InputError

Values = dict[str, Any]
"""Settings by their dotted names."""
Written = Mapping[str, Mapping[str, Any]]
"""A `presets` section, as it stands in a file."""

PARTITION_KEYS = tuple(
    f"partition.{key}"
    for key in (
        "clients",
        "share",
        "concentration",
        "labels",
        "rotation",
        "noise",
        "held_out",
        "name",
    )
)
DRAWS, AUTO_STEP_SCALE = "run.draws", "sampler.auto_step_scale"
"""The keys that only a preset has. They stand for `run.thinning` and `sampler.step_scale`."""


class Presets:
    """The presets that apply to one run, from the most specific to the least.

    `composed` is the section that Hydra has put together. A preset that it lacks is read from the
    package's own files, so that `data=mnist` has the values in experiment/mnist.yaml.
    """

    def __init__(self, composed: Written, experiment: str | None, data: str, is_timm: bool) -> None:
        of_experiment = _in_files().get(f"experiment/{experiment}", {})
        known = {name: preset for file in _in_files().values() for name, preset in file.items()}
        known |= {"any_data": of_experiment.get("any_data", {}), **composed}
        names = ["any_data", data, known.get(data, {}).get("based_on")]
        names += ["timm", "base"] if is_timm else ["base"]
        self._presets = [flatten(known[name]) for name in names if name in known]
        self.unused = [name for name in composed if name not in (*names, "timm")]

    def yielding(self, keys: set[str]) -> "Presets":
        """Return these presets without the values for `keys` that the package's own files give."""
        ours = [flatten(preset) for file in _in_files().values() for preset in file.values()]

        def yields(name: str, value: object) -> bool:
            is_meant = ".".join(name.split(".")[-2:]) in keys
            return is_meant and any(name in own and own[name] == value for own in ours)

        other = copy.copy(self)
        other._presets = [
            {name: value for name, value in preset.items() if not yields(name, value)}
            for preset in self._presets
        ]
        return other

    def general(self) -> list[Values]:
        """Return each preset's values for all samplers."""
        return [
            {key: value for key, value in preset.items() if not key.startswith("by_")}
            for preset in self._presets
        ]

    def specific(self, sampler: str, warm_start: str) -> list[Values]:
        """Return each preset's values for this sampler, and for this warm start."""
        return [
            {key.removeprefix(prefix): preset[key] for key in preset if key.startswith(prefix)}
            for preset in self._presets
            for prefix in (f"by_sampler.{sampler}.", f"by_warm_start.{warm_start}.")
        ]

    def get(self, key: str, default: object = None) -> Any:
        """Return the first value for all samplers that a preset has for this key."""
        return next((preset[key] for preset in self._presets if key in preset), default)


def check(composed: Written, open_keys: Iterable[str]) -> None:
    """Refuse an entry that would have no effect, such as a misspelt one."""
    kinds = declarations.by_choice()
    anywhere = {*open_keys, DRAWS, AUTO_STEP_SCALE} - {"sampler._target_"}
    general = {*anywhere, *PARTITION_KEYS, "based_on"}
    specific = {
        f"by_{section}.{choice}.{key}"
        for section in kinds
        for choice in kinds[section]
        for key in anywhere - {"sampler.name", "warm_start.name"}
    }
    names = sorted({name for file in _in_files().values() for name in file})
    rules = {"sampler.name": one_of(*kinds["sampler"]), "based_on": one_of(*names)}
    for name, preset in composed.items():
        for key, value in flatten(preset).items():
            if key not in general and key not in specific:
                raise InputError(
                    f"presets.{name} cannot set {key}. Check its spelling, or move it out of "
                    "`presets`, to the top level of the file."
                )
            if rule := (COUNT if key.endswith(DRAWS) else rules.get(key)):
                rule.check(f"presets.{name}.{key}", value)


class _Loader(yaml.SafeLoader):
    """Reads `1e-7` as a number, as Hydra does. PyYAML alone wants `1.0e-7`."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[\d.]+[eE][-+]?\d+$"), list("0123456789")
)


@cache
def _in_files() -> dict[str, Written]:
    """Return the package's own `presets` sections, by names such as `experiment/mnist`.

    Only the file that has a preset's name counts, so an edited copy beside it changes no other run.
    """
    sections: dict[str, Written] = {}
    for path in sorted(declarations.CONFIGS.rglob("*.yaml")):
        if re.search(rb"^presets:", text := path.read_bytes(), re.MULTILINE):
            own = ("base" if path.stem == "config" else path.stem, "any_data")
            section = yaml.load(text, _Loader)["presets"]
            sections[f"{path.parent.name}/{path.stem}"] = {
                n: section[n] for n in own if n in section
            }
    return sections
