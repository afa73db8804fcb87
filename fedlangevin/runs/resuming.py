"""What may differ between a run and its continuation, and how a changed model is noticed."""

import copy
import inspect
import math
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from fedlangevin.config import declarations
from fedlangevin.config.settings import flatten
from fedlangevin.data import partitions
from fedlangevin.errors import InputError
from fedlangevin.federation.tasks import EACH, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.randomness import Stream, derive, seeded_globally
from fedlangevin.records import Tensors
from fedlangevin.runs.identity import has_comparable_layers
from fedlangevin.runs.storage.files import read_tensors
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.samplers.runtime.chain import KEPT_AT_SITES, with_clients

_FREE = {
    "run.iterations",
    "run.checkpoint_every",
    "run.peer_timeout",
    "run.deadline",
    "run.quorum",
    "device",
    "transport",
    "run.largest_reply",
    "run.secure_aggregation",
    "data.root",
    "data.file",
    "data.workers",
    "warm_start.cache",
    "evaluation.reference",
    "evaluation.ensemble",
}
"""Settings that leave the chain as it is. Moved data is recognised by its fingerprint."""
_STORED_IF_GIVEN = ("data.examples", "data.weights", "model.weights")
"""The exceptions to the rule that a run stores all the settings of its data that it reads."""


def continued(stored: dict[str, Any], asked: dict[str, Any]) -> dict[str, Any]:
    """Return the stored config updated with `asked`, whose keys are dotted names.

    Refuse a change that would alter the chain or shorten the run.
    """
    config, flat = copy.deepcopy(stored), flatten(stored)
    for key, value in asked.items():
        follows = (key == "chains" or key.startswith("run.")) and value is None
        # A budget has already cut the run short of the iterations that were asked for.
        follows |= key == "run.iterations" and has_budget(stored) and (value or 0) >= flat[key]
        if follows or not (value != flat[key] if key in flat else _is_new(stored, key, value)):
            continue
        if key not in _FREE:
            raise InputError(
                f"{key}={value} would change the chain: the run has {key}={flat.get(key)}. "
                "Resume without it, or start a new run."
            )
        if key == "run.iterations" and value < flat[key]:
            raise InputError(f"{key}={value} would shorten the run: give at least {flat[key]}.")
        section, _, name = key.rpartition(".")
        (config.setdefault(section, {}) if section else config)[name] = value
    return config


def _is_new(stored: dict[str, Any], key: str, value: Any) -> bool:
    """Whether a setting that the stored config lacks asks for something that the run did not do.

    The run went by the setting's default, so any other value counts, if the setting applies.
    """
    section, _, name = key.rpartition(".")
    declared = declarations.declared().get(key)
    if value in (None, []) or (declared and value == declared.default):
        return False
    if key in _STORED_IF_GIVEN or (key.startswith("model.") and "_target_" in stored["model"]):
        return True
    if declared is None or stored.get(section) == {} or section == "data":
        return False
    if section == "partition":  # A kind of split that has this setting would have stored it.
        return not any(name in inspect.signature(r).parameters for r in partitions.RULES.values())
    if section in ("sampler", "warm_start", "likelihood"):
        if (kind := _chosen(stored, section)) is None:
            # Python passes only what the user's own class has, and the command line every key.
            return "data" not in stored
        return name in kind.fields and value != kind.fields[name].default
    return True


def _chosen(stored: dict[str, Any], section: str) -> declarations.Kind | None:
    """Return the built-in class that the run chose for this section, or None for a user's own."""
    if target := stored[section].get("_target_"):
        return declarations.built_in_sampler(target)
    kinds = declarations.by_choice().get(section) or declarations.choices(section)
    return kinds.get(stored[section].get("name"))


def has_budget(config: dict[str, Any]) -> bool:
    return any(config["run"].get(limit) for limit in ("rounds", "bytes"))


def with_parts_of_sites(
    tensors: Tensors, numbers: dict[str, Any], folder: RunFolder, transport: Transport
) -> tuple[Tensors, dict[str, Any]]:
    """Return the sampler's saved state, completed with the parts that its sites saved.

    This lets a run that was deployed on this machine go on in one process.
    """
    if KEPT_AT_SITES not in numbers:
        return tensors, numbers
    by_site = [(*read_tensors(f), 1) for f in folder.site_states(numbers.pop(KEPT_AT_SITES))]
    if len(by_site) != transport.clients:
        raise InputError("This run's sites hold their own part of it: resume it deployed.")
    return with_clients((tensors, numbers), by_site, transport.side_by_side)


def check_same_problem(record: dict[str, Any], facts: dict[str, Any]) -> None:
    then, now = record["fingerprints"], facts["fingerprints"]
    for part in then | now:
        if then.get(part) != now.get(part):
            raise InputError(
                f"The {part} data has changed since this run began. Restore it, or start a new run."
            )
    compared = {"parameters": "model", "device": "kind of device"}
    if has_comparable_layers(record):
        compared["layers"] = "model"
    for key, what in compared.items():
        # As text, since the parameters' order decides what each number of a draw means.
        if str(record.get(key)) != str(facts.get(key)):
            raise InputError(
                f"The {what} has changed since this run began, which would change the chain. "
                "Resume as it began, or start a new run."
            )


def check_same_length(record: dict[str, Any], iterations: int) -> None:
    planned = record["config"]["run"]["iterations"]
    if iterations != planned:
        raise InputError(
            f"This sampler's schedule spans its {planned} iterations, so the run cannot be "
            "lengthened. Start a new run from it, with warm_start=weights."
        )


def check_same_losses(then: Tensor, now: Tensor) -> None:
    """Refuse losses that differ by more than another machine's rounding. NaNs are ignored."""
    if ((now.to(then) - then).abs() > 1e-4 + 2e-4 * then.abs()).any():
        raise InputError(
            "The model or the likelihood has changed since this run began: the same weights give "
            "other losses. Resume as it began, or start a new run."
        )


_SPREADS = (0.0, 0.3, 4.0)
"""How far the trial points lie from x, in x's own scale. The far ones reveal saturation."""
_BATCH, _CHUNK_NUMBERS = 8, 2**22


def behaviour(transport: Transport, x: Tensor, statistics: Tensor) -> Tensor:
    """Return each client's losses at fixed points near the first chain's x.

    They serve as a fingerprint of the code of the model and the likelihood.
    """
    return transport.gather(trial_losses, x[:1], statistics[:1])[0].cpu()


@task(EACH, "The loss at four fixed points", when="At each start", may_be_nan=True)
def trial_losses(site: Site, x: Tensor, statistics: Tensor) -> Tensor:
    potential = site.potential.given(site.potential.prior, statistics)
    assert isinstance(potential, NetworkPotential)
    batch, x = potential.batches(derive("behaviour"), 1, _BATCH)(0), x[None]
    (inputs, targets), sizes = potential.data(), potential.local_sizes
    scale = x.square().mean().sqrt().clamp(min=0.05)
    noise = Stream(0, "behaviour").normal_like(0, x) * scale
    network, losses = potential.network, x.new_full((1, len(sizes), len(_SPREADS) + 1), math.nan)
    with potential.unrounded():
        for index, spread in enumerate(_SPREADS):
            with _outside_its_domain():
                loss = potential.estimate(x + spread * noise, batch).loss
                losses[..., index] = math.nan if loss is None else loss
        outputs = network.outputs(x[0, 0], statistics[0], inputs[np.cumsum(sizes) - sizes])
    if site.withholds(1):  # What follows rests on one example's outputs.
        return losses
    # The likelihood meets every target, since it may treat a rare one differently.
    chunk = max(1, _CHUNK_NUMBERS // outputs[0].numel())
    with network.likelihood_at(x[0, 0]) as likelihood, seeded_globally(0, potential.device):
        for client, (row, labels) in enumerate(
            zip(outputs, targets.cpu().split(sizes), strict=True)
        ):
            with _outside_its_domain():
                pairs = [(row.expand(len(y), *row.shape).clone(), y) for y in labels.split(chunk)]
                losses[0, client, -1] = sum(float(likelihood.nll(*pair).sum()) for pair in pairs)
    return losses


def _outside_its_domain() -> suppress:
    """Suppress the error of a trial point with a negative scale or rate, whose loss stays NaN."""
    return suppress(ValueError, RuntimeError)
