"""A user's likelihood of a model that returns several tensors."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from fedlangevin.errors import InputError, first_line
from fedlangevin.networks.outputs import Members, logits_of, members_of, with_members
from fedlangevin.randomness import seeded_globally

_ROWS = torch.arange(7) % 3
"""Which of three examples are tried: so many that the rows cannot pass for a tuple's members."""


@dataclass(frozen=True)
class OfMembers:
    """A user's function, which gets the joined tensor in the form that the module returned."""

    function: Callable[..., Any]
    members: Members

    def __call__(self, joined: Tensor, *targets: Tensor) -> Any:
        return self.function(self.members.restored(self.members.split(joined)), *targets)


@torch.no_grad()
def members_read_by(function: Callable[..., Any], outputs: Any, targets: Tensor) -> Members | None:
    """Return the tensors that the function reads, or None if it takes the logits alone.

    `outputs` are what the module has returned for the three examples with these targets.
    """
    first, every = logits_of(outputs), dict(members_of(outputs))
    batched = {name: t for name, t in every.items() if t.shape[:1] == targets.shape[:1]}

    def losses(form: Callable[[Tensor], Any], rows: Tensor = _ROWS) -> Tensor:
        return _losses(function, form(rows.to(targets.device)), targets[rows])

    def of(names: Any) -> Callable[[Tensor], Any]:
        return lambda rows: with_members(
            outputs, {n: every[n][rows] if n in batched else every[n] for n in names}
        )

    try:
        alone = losses(lambda rows: first[rows])
        if torch.allclose(alone[1:3], losses(lambda rows: first[rows], _ROWS[1:3]), 1e-3, 1e-5):
            return None
        failure = None
    except Exception as error:  # The user's function fails in any way that code can.
        failure = error
    try:
        whole = losses(of(every))
    except Exception as error:
        if failure is None or isinstance(failure, InputError):
            return None  # The usual checks say what is wrong.
        raise InputError(
            f"The likelihood fails on all of the model's outputs ({first_line(error)}), and on "
            f"the first tensor alone ({first_line(failure)}). Make it take one of the two, and "
            "give a value for each example."
        ) from error
    read = sorted(every, key=lambda name: every[name] is not first)
    for name in list(read):
        with suppress(Exception):
            if torch.allclose(losses(of(set(read) - {name})), whole, 0, 0, equal_nan=True):
                read.remove(name)
    if lacking := [name for name in read if name not in batched]:
        raise InputError(
            f"The likelihood reads {lacking[0]} of the model's tuple or dict, which has no row for "
            "each example. Expand it, or make it a parameter of the likelihood."
        )
    return Members({name: every[name].shape[1:] for name in read}) if read else None


def _losses(function: Callable[..., Any], outputs: Any, targets: Tensor) -> Tensor:
    """Return the losses that a function gives, whether as such or as a distribution."""
    with seeded_globally(0):
        law = None
        with suppress(TypeError, AttributeError):
            law = function(outputs)
        if isinstance(law, Distribution):
            values = targets.reshape(law.batch_shape + law.event_shape)
            losses = -law.log_prob(values.float() if not values.is_floating_point() else values)
        else:
            losses = function(outputs, targets)
    if losses.shape[:1] != targets.shape[:1]:
        raise InputError(f"it gave shape {list(losses.shape)} for {len(targets)} examples")
    return losses
