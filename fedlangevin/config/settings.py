"""A setting is declared once, as a field of the class that uses it: default, range and meaning.

The command line's keys, its checks and the manual's tables all come from those declarations.
"""

import inspect
import math
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, ClassVar

from fedlangevin.errors import InputError


@dataclass(frozen=True)
class Rule:
    """The values that a setting may take: a test, and its wording for an error message."""

    wording: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.wording} or {other.wording}", lambda v: self.accepts(v) or other.accepts(v)
        )

    def check(self, key: str, value: Any) -> None:
        if not self.accepts(value):
            raise InputError(f"{key}={value} is not valid: give {self.wording}.")


def number(wording: str, test: Callable[[float], bool]) -> Rule:
    def accepts(value: Any) -> bool:
        is_real = isinstance(value, int | float) and not isinstance(value, bool)
        return is_real and math.isfinite(value) and test(value)

    return Rule(wording, accepts)


def whole_from(least: int) -> Rule:
    return number(f"a whole number from {least} up", lambda v: isinstance(v, int) and v >= least)


def one_of(*words: str) -> Rule:
    return Rule(" or ".join(words), lambda v: v in words)


POSITIVE = number("a number above 0", lambda v: v > 0)
NOT_NEGATIVE = number("a number from 0 up", lambda v: v >= 0)
PROBABILITY = number("a number in (0, 1]", lambda v: 0 < v <= 1)
SHARE = number("a number in [0, 1]", lambda v: 0 <= v <= 1)
BELOW_ONE = number("a number in [0, 1)", lambda v: 0 <= v < 1)
COUNT = whole_from(1)
AUTO = one_of("auto")
NULL = Rule("null", lambda v: v is None)
FLAG = Rule("true or false", lambda v: isinstance(v, bool))
PATH = Rule("a path", lambda v: isinstance(v, str) and bool(v))
DEVICE = Rule(
    "auto, cpu, cuda, cuda:N or mps",
    lambda v: bool(re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", str(v))),
)

BITS = AUTO | number("2 to 16, or 32", lambda v: isinstance(v, int) and v in (*range(2, 17), 32))
NAMED_PRIORS = Rule(
    "a name, a mean and a standard deviation above 0 for each coefficient",
    lambda v: (
        isinstance(v, list)
        and all(isinstance(p, list) and len(p) == 3 and isinstance(p[0], str) for p in v)
        and all(number("", lambda _: True).accepts(p[1]) and POSITIVE.accepts(p[2]) for p in v)
    ),
)
BYTE_UNITS = {"b": 1} | {
    f"{prefix}{binary}b": base ** (power + 1)
    for power, prefix in enumerate("kmgt")
    for binary, base in (("", 1000), ("i", 1024))
}
BYTES = Rule(
    "a number of bytes above 0, or a size such as 500MB or 2GB",
    lambda v: (
        POSITIVE.accepts(v)
        or bool(
            re.fullmatch(rf"(?=[\d.]*[1-9])\d*\.?\d+ ?({'|'.join(BYTE_UNITS)})", str(v).lower())
        )
    ),
)
EDITION = number("1 or 2", lambda v: v in (1, 2))
TRAINED = Rule(
    "auto, true, false, or a list of the trained modules' names",
    lambda v: (
        isinstance(v, bool | str)
        or (isinstance(v, list | tuple) and all(isinstance(name, str) for name in v))
    ),
)
TRANSPORT = one_of("auto", "deployed")
DECIMAL = one_of("auto", "point", "comma")
TEMPERATURE = (
    "The temperature (T), or `auto` to [choose it](samplers.md#choosing-on-validation-data)"
)
ANYTHING = Rule("anything", lambda v: True)

PATHS = ("data.root", "data.file", "warm_start.file", "warm_start.cache", "evaluation.reference")
"""The settings that name a file or a folder."""


def setting(default: Any, rule: Rule, meaning: str) -> Any:
    """Declare a setting as a dataclass field, with its default, its rule and its meaning.

    The command line reads this call from the source, so that it can answer before torch is
    imported: build the arguments from literals and this module's names only.
    """
    return field(default=default, metadata={"rule": rule, "meaning": meaning})


_OURS = "fedlangevin."
STORED_NAMES = {
    "fedlangevin.EngineConfig": "fedlangevin.Computing",
    "fedlangevin.Standardisation": "fedlangevin.Units",
    "step_backoff": "caution",
    "lr_multipliers": "reaches",
}
"""The names under which some classes and states' fields are stored. Checkpoints hold them, and so
does the job whose digest a steward has approved, so they stay as they are after a renaming.
"""
_LINK, _TEXT = re.compile(r"\[([^]]+)\]\([^)]+\)"), r"\1"
_INDENTS: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}


class Record:
    """A dataclass that can be sent to another process, which must have imported its class."""

    kinds: ClassVar[dict[str, type]] = {}
    added_later: ClassVar[tuple[str, ...]] = ()
    """Fields that travel only if they are set, so that a released job keeps its digest."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        name = Record.name_of(cls)
        if not (name.startswith(_OURS) and name in Record.kinds):
            Record.kinds[name] = cls

    def to_wire(self) -> dict[str, Any]:
        """Return the arguments from which another process builds this record again."""
        return {
            name: value
            for name, value in values_of(self).items()
            if name not in self.added_later or value != getattr(type(self), name)
        }

    @staticmethod
    def name_of(kind: type) -> str:
        """Return the name under which a class is sent and stored.

        Our own classes are named without their module, so that stored records survive a move.
        """
        prefix = _OURS if kind.__module__.startswith(_OURS) else f"{kind.__module__}."
        name = prefix + kind.__qualname__
        return STORED_NAMES.get(name, name)

    @staticmethod
    def kind_named(name: str) -> type:
        return Record.kinds[_OURS + name.rpartition(".")[2] if name.startswith(_OURS) else name]


class Settings(Record):
    """A dataclass that checks each field declared with `setting`. Other fields are not checked."""

    section: ClassVar[str] = ""
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        """Add an `Args:` section to the docstring from the declarations, for `help()` to show."""
        super().__init_subclass__()
        if not cls.__module__.startswith(_OURS) or not cls.__doc__ or "Args:" in cls.__doc__:
            return
        # The dataclass decorator has yet to run, so this class's own fields are still attributes.
        declared = {
            name: entry.metadata["meaning"]
            for kind in reversed(cls.__mro__)
            for name, entry in vars(kind).get("__dataclass_fields__", vars(kind)).items()
            if isinstance(entry, Field) and "meaning" in entry.metadata
        }
        lines = [
            textwrap.fill(f"{name}: {_LINK.sub(_TEXT, meaning).rstrip('.')}.", 96, **_INDENTS)
            for name, meaning in declared.items()
        ]
        before, *example = inspect.cleandoc(cls.__doc__).partition("\n\nExample:")
        if lines:
            cls.__doc__ = "\n".join([before, "", "Args:", *lines]) + "".join(example)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0:
                vars(self)[name] = value.item()
        # Search the ancestors too, since a subclass that changes a default drops the declaration.
        rules = {
            name: declared.metadata["rule"]
            for kind in reversed(type(self).__mro__)
            for name, declared in vars(kind).get("__dataclass_fields__", {}).items()
            if "rule" in declared.metadata
        }
        for name, rule in rules.items():
            rule.check(f"{self.section}.{name}".lstrip("."), getattr(self, name))


def values_of(settings: Any) -> dict[str, Any]:
    return {entry.name: getattr(settings, entry.name) for entry in fields(settings) if entry.init}


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings as one dictionary, under their dotted names."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


@dataclass(frozen=True)
class Length(Settings):
    """How long a run is, and how often it keeps, logs and saves, all in iterations."""

    section = "run"

    iterations: int = setting(
        1000,
        COUNT | NULL,
        "Local steps of a client; for HMC, trajectories. `null` leaves it to the sampler.",
    )
    burn_in: int = setting(
        None,
        whole_from(0) | NULL,
        "The first iterations, which give no draw; by default the sampler's own share",
    )
    thinning: int = setting(
        None,
        COUNT | NULL,
        "Iterations between draws, on average; by default a hundredth of the run",
    )
    log_every: int = setting(
        None,
        COUNT | NULL,
        "Iterations between the curves' points; by default a hundredth of the run",
    )
    checkpoint_every: int = setting(
        None, COUNT | NULL, "Iterations between checkpoints; by default a twentieth of the run"
    )

    def filled_in(self, burn_in_share: float = 0.1) -> "Length":
        """Return a copy in which each value that was not given is derived from `iterations`."""
        hundredth = max(1, self.iterations // 100)
        following = {
            "burn_in": int(self.iterations * burn_in_share + 1e-9),
            "thinning": hundredth,
            "log_every": hundredth,
            "checkpoint_every": max(1, self.iterations // 20),
        }
        length = replace(self, **{k: v for k, v in following.items() if getattr(self, k) is None})
        if length.burn_in >= self.iterations:
            raise InputError(
                f"run.burn_in={length.burn_in} leaves no draw in run.iterations={self.iterations}: "
                "lower the first or raise the second."
            )
        return length
