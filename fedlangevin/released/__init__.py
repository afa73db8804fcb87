"""Adapters for what earlier releases let users write. They load only when such a thing is met."""

from collections.abc import Callable

from fedlangevin.config.adapters import ADAPTERS


def register() -> None:
    ADAPTERS.stepwise_forms, ADAPTERS.former_kind_named = _stepwise_forms, _former_kind_named


def _stepwise_forms() -> dict[type, type]:
    from fedlangevin.released.sampler_forms import FORMS

    return FORMS


def _former_kind_named(name: str) -> Callable[..., object]:
    from fedlangevin.released.jobs import kind_named

    return kind_named(name)
