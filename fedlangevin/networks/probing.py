"""Trial passes that find a module's `Usage`, and what its loss does with each parameter."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.parameters import leaves_of
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.outputs import logits_of, members_of
from fedlangevin.networks.usage import FUSED, named_layers
from fedlangevin.randomness import seeded_globally

log = logging.getLogger(__name__)


def moved(model: FlatModel, spread: float) -> Tensor:
    """Return a point near the initial one, at which a layer of zeros hides nothing."""
    x = model.initial[0]
    return x + spread * torch.randn(x.shape, generator=torch.Generator().manual_seed(1))


def differ(one: Tensor, other: Tensor) -> bool:
    """Whether two passes' outputs differ by more than rounding."""
    if one.shape != other.shape:
        return True
    rounding = 1e-3 * float(one.detach().nan_to_num(0, 0, 0).abs().max()) + 1e-6
    return not torch.allclose(one, other.to(one), 0, rounding, equal_nan=True)


def check_weights_are_only_read(model: FlatModel, inputs: Any) -> None:
    """Refuse a model that writes to its sampled weights, or warn if autograd cannot see that."""
    # The weights are large, since a cap leaves small ones as they are.
    drawn = model.parameters.unflatten(moved(model, 10.0))
    given = {name: tensor.clone() for name, tensor in drawn.items()}
    with suppress(Exception), torch.no_grad(), seeded_globally(0):
        model.outputs(given, inputs.clone())
    if written := [n for n, t in given.items() if t._version or not t.equal(drawn[n])]:
        message = (
            f"The model writes to its sampled weights as it runs ({_listed(written)}), so the "
            "draws do not follow its posterior. Compute the changed weight as a new tensor."
        )
        if any(given[name]._version for name in written):
            raise InputError(message)
        log.warning(message)


def unreached_by(model: FlatModel, batches: Iterable[Any]) -> list[str]:
    """Return the sampled parameters that the outputs of none of these batches depend on.

    The same passes show which layers are sampled without torch's fast path.
    """
    leaves = model.parameters.unflatten(model.initial[0].clone())
    left = {id(leaf.requires_grad_()): name for name, leaf in leaves.items()}
    layers, slow = named_layers(model.module), set[nn.Module]()
    fused = {name: layer for name, layer in layers.items() if isinstance(layer, tuple(FUSED))}

    def note(layer: nn.Module, _: object, output: Any) -> None:
        if getattr(output, "requires_grad", True):
            slow.add(layer)

    with ExitStack() as stack, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for layer in fused.values():
            stack.enter_context(layer.register_forward_hook(note))
        for seed, batch in enumerate(batches):
            with model.accepting(batch), torch.enable_grad(), seeded_globally(seed):
                for leaf in leaves_of(model.outputs(leaves, batch.clone()).grad_fn):
                    left.pop(id(leaf), None)
            if not left:
                break
    unfused = [name for name, layer in fused.items() if layer.training or layer in slow]
    model.use(replace(model.usage, unfused=unfused))
    # A re-entrant checkpoint hides its layers, and the engine has a message for that.
    is_hidden = any("None of the inputs have requires_grad" in str(w.message) for w in caught)
    if len(left) == len(leaves) and not is_hidden:
        raise InputError(of_unreached(list(leaves)))
    return list(left.values())


def of_unreached(names: Sequence[str]) -> str:
    return (
        f"These sampled parameters have no effect on the loss of the examples that were tried, so "
        f"only the prior moves them: {_listed(names)}. If they are unused, freeze them. If they "
        "are an adapter that eval() or a call has merged, undo that. If they make another of the "
        "model's outputs, return that one first, or give a likelihood that takes the whole tuple."
    )


def refuse_other_logits(model: FlatModel, inputs: Any, classes: int) -> None:
    """Refuse outputs in which a tensor that is not the first is evidently the logits.

    It has one column for each class, while the first, from which it is computed, has more.
    """
    leaves = model.parameters.unflatten(model.initial[0].clone())
    with torch.enable_grad(), seeded_globally(0):
        outputs = model.returned({n: t.requires_grad_() for n, t in leaves.items()}, inputs.clone())
    first = logits_of(outputs)
    if not isinstance(first, Tensor) or first.ndim != 2 or first.shape[1] <= classes:
        return
    reached = set(map(id, leaves_of(first.grad_fn)))
    for name, other in members_of(outputs):
        if other.shape[1:] == (classes,) and set(map(id, leaves_of(other.grad_fn))) > reached:
            raise InputError(
                f"The first tensor of the model's tuple would be taken as {first.shape[1]} logits, "
                f"but the labels have {classes} classes, as {name} has. Return that one first."
            )


def keep_the_sampled_function(model: FlatModel, inputs: Any) -> None:
    """Make evaluation mode turn off a model's randomness, and change nothing else.

    A layer stays in training mode if it draws nothing there, and yet gives other outputs.
    """
    base, near = model.usage, moved(model, 0.05)

    def predicted(kept: Sequence[str], drops: bool = True, x: Tensor = near) -> Tensor | None:
        """Return the outputs, or None if the pass fails or draws from torch's generator."""
        model.usage = replace(base, kept_training=kept, drops=drops)
        with suppress(Exception), model.evaluating(), torch.no_grad(), seeded_globally(0):
            before = torch.get_rng_state()
            outputs = model.outputs(model.tensors(x, model.initial[1]), inputs.clone())
            return outputs if before.equal(torch.get_rng_state()) else None
        return None

    by_type: dict[type, list[str]] = {}
    for name, layer in named_layers(model.module).items():
        if layer.training and not type(layer).__module__.startswith("torch."):
            by_type.setdefault(type(layer), []).append(name)
    kept: list[str] = []
    if by_type:
        predicted([], x=model.initial[0])  # A layer that caches in `eval()` now holds stale values.
        best, at_once = predicted([]), predicted([n for names in by_type.values() for n in names])
        is_same = best is not None and at_once is not None and not differ(best, at_once)
        for names in () if is_same else by_type.values():
            one = predicted(kept + names)
            if one is not None and (best is None or differ(best, one)):
                again = predicted(kept + names)  # It may draw from another generator.
                if again is not None and not differ(one, again):
                    kept, best = kept + names, one
    drops = predicted(kept, drops=False) is None
    model.use(replace(base, kept_training=kept, drops=drops))
    if kept:
        log.warning(
            "After eval(), %s would compute another function than the one that is sampled, so "
            "predictions use training mode there. To sample the other, call model.eval() first.",
            _listed([name or "the model" for name in kept]),
        )


def _listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
