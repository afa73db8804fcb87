"""How each tensor is stepped and decayed: by its kind, and by whether it is already trained."""

import fnmatch
import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from fedlangevin.config.settings import Record
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.parameters import OF_LIKELIHOOD
from fedlangevin.networks.tensor_kinds import TensorKind
from fedlangevin.optim.kronecker_factors import matrix_shape
from fedlangevin.samplers.kronecker import weights
from fedlangevin.samplers.runtime.plan import Plan

Trained = bool | str | Sequence[str]
"""What the user says is trained: everything, nothing, some names, or `auto`."""

_STEP_AND_DECAY = {
    "matrix": (1.0, 1.0),
    "head": (1.0, 1.0),
    "adapter": (0.2, 1.0),
    "embedding": (1.0, 1.0),
    "gain": (0.3, 0.1),
    "bias": (0.3, 0.1),
    "noise": (4.0, 0.1),
}
"""Each kind's factors on the rate and on the decay. A noise's logarithm has far to go.

An adapter is stepped entry by entry, since a factor for its long side would dwarf it.
"""
_STEP_IF_TRAINED = 1 / 32
_USUAL_FAN_IN = 512
"""A wider layer adds up more moves, so each must be smaller."""
_SPARSE_ROWS, _SPARSE_STEP, _SPARSE_DECAY = 1000, 0.3, 3.0
"""An embedding with so many rows sees each one seldom, and gets these factors too."""
_MOST_NAMED = 4


@dataclass(frozen=True, kw_only=True)
class Role(Record):
    """The decisions about one tensor. A run stores them in its record."""

    name: str
    kind: str
    is_trained: bool
    reason: str
    lr_multiplier: float
    decay_multiplier: float = 1.0
    decays_to_zero: bool
    """Otherwise it decays to its start, which for a new gain is 1."""
    is_diagonal: bool = False
    """Whether its entries are stepped one by one, rather than as a matrix."""


def roles_by_module(plan: Plan, x: Tensor, trained: Trained) -> list[Role]:
    """Return each tensor's role, from its module and from its values in x, `[d]`."""
    if not plan.tensor_kinds:
        return roles_by_order(plan, x)
    parts = x.cpu().split(list(map(math.prod, plan.shapes.values())))
    tensors = {
        n: part.view(shape) for (n, shape), part in zip(plan.shapes.items(), parts, strict=True)
    }
    verdicts = _judged(tensors, plan.tensor_kinds) if trained == "auto" else _as_told(plan, trained)
    roles = []
    for name, shape in plan.shapes.items():
        kind, (is_trained, reason) = plan.tensor_kinds[name].kind, verdicts[name]
        step, decay = _STEP_AND_DECAY[kind]
        is_matrix = kind in ("matrix", "head")
        if is_matrix:
            step *= _for_width(shape)
        if kind == "embedding":
            sparsity = min(1, shape[0] / _SPARSE_ROWS)
            step, decay = step * _SPARSE_STEP**sparsity, decay * _SPARSE_DECAY**sparsity
        role = Role(
            name=name,
            kind=kind,
            is_trained=is_trained,
            reason=reason,
            lr_multiplier=step * (_STEP_IF_TRAINED if is_trained else 1),
            decay_multiplier=1.0 if is_trained else decay,
            decays_to_zero=not is_trained and kind not in ("gain", "noise", "adapter"),
            is_diagonal=not is_matrix,
        )
        roles.append(role)
    return roles


def roles_by_order(plan: Plan, x: Tensor) -> list[Role]:
    """Return the roles of edition 1, in which every tensor is a matrix.

    The trained ones are those that are declared up to the last that looks trained.
    """
    shapes = plan.shapes or {"x": [plan.dimension]}
    count = weights.trained_count(list(shapes.values()), x)
    is_new = weights.has_default_init(list(shapes.values()), x)
    return [
        Role(
            name=name,
            kind="matrix",
            is_trained=index < count,
            reason="by its place among the parameters",
            lr_multiplier=_STEP_AND_DECAY["noise"][0]
            if name == f"{OF_LIKELIHOOD}log_std"
            else _for_width(shape) * (_STEP_IF_TRAINED if index < count else 1),
            decays_to_zero=is_new,
        )
        for index, (name, shape) in enumerate(shapes.items())
    ]


def _for_width(shape: Sequence[int]) -> float:
    return min(1, math.sqrt(_USUAL_FAN_IN / matrix_shape(shape)[1]))


def _judged(
    tensors: dict[str, Tensor], kinds: dict[str, TensorKind]
) -> dict[str, tuple[bool, str]]:
    """Return whether each tensor is trained, and why we think so."""
    clear = {
        name: verdict
        for name, tensor in tensors.items()
        if (verdict := _by_its_values(tensor, kinds[name].kind))
    }
    # Training moves all that feeds a layer. An embedding is no proof: it may be a fixed pattern.
    proofs = [name for name in clear if clear[name][0] and kinds[name].kind != "embedding"]
    last_trained = max((kinds[name].depth for name in proofs), default=-1)
    verdicts: dict[str, tuple[bool, str]] = {}
    for name in sorted(tensors, key=lambda name: name.endswith("bias")):
        weight = name.removesuffix("bias") + "weight"
        if name in clear:
            verdicts[name] = clear[name]
        elif kinds[name].kind == "gain" and proofs:
            verdicts[name] = True, "its entries differ, in a model with trained layers"
        elif name.endswith("bias") and weight in verdicts:
            verdicts[name] = verdicts[weight][0], "as its layer's weight is"
        elif kinds[name].depth <= last_trained:
            verdicts[name] = True, "it feeds a trained layer"
        elif proofs and not _looks_initialised(name, tensors):
            verdicts[name] = True, "it follows a trained layer, and is unlike a usual start"
        else:
            verdicts[name] = False, "it looks random, and feeds no trained layer"
    return verdicts


def _looks_initialised(name: str, tensors: dict[str, Tensor]) -> bool:
    """Whether something speaks for a random-looking tensor being new, in a partly trained model.

    A small trained head looks random too, and decaying it to zero would lose what it has learnt.
    """
    tensor, bias = tensors[name], tensors.get(name.removesuffix("weight") + "bias")
    if bias is not None and not bias.any():
        return True
    if tensor.ndim < 2:
        return False
    is_bias_new = bias is None or float(bias.abs().max()) <= tensor[0].numel() ** -0.5
    return is_bias_new and weights.has_an_initialiser_s_spread(tensor)


def _by_its_values(tensor: Tensor, kind: str) -> tuple[bool, str] | None:
    """Return whether the tensor is trained and why, or None if its values do not tell."""
    if kind == "noise":
        return False, "it is the likelihood's own"
    if kind == "bias" or tensor.numel() == 1:
        return None
    if bool((tensor == tensor.flatten()[0]).all()):
        return False, "it is constant"
    if kind == "gain" or tensor.ndim < 2:
        return None
    if weights.is_freshly_uniform(tensor):
        return False, "it is uniform within an initialiser's bound"
    if weights.looks_trained(tensor.reshape(matrix_shape(tensor.shape))):
        return True, "its largest singular value is beyond a random matrix's"
    return None


def _as_told(plan: Plan, trained: Trained) -> dict[str, tuple[bool, str]]:
    if isinstance(trained, bool):
        named = set(plan.shapes) if trained else set()
    else:
        named = {name for pattern in patterns_of(trained) for name in _matching(plan, pattern)}
    return {
        name: (name in named and plan.tensor_kinds[name].kind != "noise", "sampler.trained says so")
        for name in plan.shapes
    }


def patterns_of(trained: Trained) -> list[str]:
    if isinstance(trained, bool) or trained == "auto":
        return []
    return [trained] if isinstance(trained, str) else list(trained)


def _matching(plan: Plan, pattern: str) -> list[str]:
    """Return the names that match the pattern, or that lie in a module which does."""
    matches = fnmatch.fnmatchcase
    return [name for name in plan.shapes if matches(name, pattern) or matches(name, f"{pattern}.*")]


def check_patterns(plan: Plan, trained: Trained) -> None:
    if unknown := [pattern for pattern in patterns_of(trained) if not _matching(plan, pattern)]:
        raise InputError(
            f"sampler.trained names {unknown[0]!r}, which matches no sampled parameter. They have "
            f"names such as {_listed(list(plan.shapes))}."
        )


def described(roles: list[Role]) -> str:
    """Return a sentence that says which tensors count as trained."""
    trained, new = ([r.name for r in roles if r.is_trained is flag] for flag in (True, False))
    if not trained:
        said = "All weights count as new"
    elif not new:
        said = "All weights count as trained, and so stay near their start"
    else:
        said = f"{_listed(new)} count as new, and {_listed(trained)} as trained"
    return f"{said}. sampler.trained overrides that, and run.json has the reasons."


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
