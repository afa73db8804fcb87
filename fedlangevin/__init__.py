"""Bayesian deep learning on federated data: FALD, VR-FALD* and their baselines.

The names below are the public interface. They load on first use, so that the command line can
answer before torch is imported.
"""

import importlib
from typing import Any

_EXPORTS = {
    "api": ["sample"],
    "errors": ["DivergenceError", "FedLangevinError", "InputError"],
    "metrics": ["accuracy", "agreement", "brier", "ece", "nll", "total_variation"],
    "optim": ["Langevin", "PreconditionedLangevin"],
    "potentials.likelihoods": ["Categorical", "Gaussian"],
    "runs.reading.run": ["Run", "load_run"],
    "runs.warm_starts.methods": ["FederatedWarmStart", "PooledWarmStart"],
    "samplers": [
        "DGLMC",
        "FALD",
        "FSGLD",
        "HMC",
        "LSD",
        "PSGLD",
        "QLSD",
        "SGD",
        "SGLD",
        "LangevinSampler",
        "QLSDPlusPlus",
        "Sampler",
        "VRFALDStar",
    ],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("metrics", "models"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
