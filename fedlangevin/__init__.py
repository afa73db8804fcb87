"""Bayesian deep learning on federated data: FALD, VR-FALD* and their baselines.

The public names are those in `__init__.pyi`. They load on first use, so that the command line can
answer before torch is imported.
"""

import ast
import importlib
from pathlib import Path
from typing import Any

from fedlangevin import released

released.register()

_HOMES = {
    alias.name: statement.module
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = [name for name, home in _HOMES.items() if home != __name__]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return importlib.import_module(f"{__name__}.{name}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
