"""Where the adapters for earlier releases are registered, for the layers below them to find.

The package's `__init__.py` registers them, so they are there in every process.
"""

from collections.abc import Callable
from dataclasses import dataclass

from fedlangevin.config.settings import Record


@dataclass
class Adapters:
    stepwise_forms: Callable[[], dict[type, type]] = dict
    """Returns the `setup` and `step` form of each built-in sampler that has one."""
    former_kind_named: Callable[[str], Callable[..., object]] = Record.kind_named
    """Returns what builds today's record from the fields of the one that an old job names."""


ADAPTERS = Adapters()
