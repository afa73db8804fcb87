"""One short pass along a run's whole path, so that what cannot work fails before the long work."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.data.streamed import pieces
from fedlangevin.devices import onto
from fedlangevin.errors import FedLangevinError, InputError, first_line
from fedlangevin.federation.tasks import FACTS, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.network import Network
from fedlangevin.networks.outputs import MOST_OUTPUTS
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.probing import differ, moved
from fedlangevin.randomness import derive, seeded_globally
from fedlangevin.records import pack

_EXAMPLES = 5
"""The number of examples in a trial batch.

It differs from the probe's, to expose a model that takes only one size.
"""
_SMALL = 1024


def try_whole_path(transport: Transport, network: Network, held_out: dict[str, Examples]) -> None:
    x, statistics = (part.to(network.device)[None] for part in network.model.initial)
    transport.collect(try_gradient_and_prediction, x, statistics)
    count = _examples_to_try(network)
    for name, examples in held_out.items():
        with _failing_at(f"Scoring the {name} data"):
            few = examples[:count] if examples.targets.ndim == 1 else _most_varied(examples, count)
            average = ModelAverage(network, few.inputs, few.targets)
            average.add(x, statistics)
            average.scores()
    with _failing_at("Storing the model's tensors"):
        pack({name: t.flatten()[:_SMALL] for name, t in network.model.fixed_state().items()})


def _examples_to_try(network: Network) -> int:
    """Return a few, or one if its outputs are many, as a language model's are."""
    return min(_EXAMPLES, max(1, MOST_OUTPUTS // max(1, network.probe_outputs[0].numel())))


def _most_varied(examples: Examples, count: int) -> Examples:
    """Return the examples whose labels vary most: the first few may have only ignored labels."""
    changes = examples.targets.flatten(1).diff(dim=1).count_nonzero(1)
    return examples[changes.argsort(descending=True, stable=True)[:count].cpu().numpy()]


@task(FACTS, "Only that it has worked", when="At each start", is_counted=False, when_private=True)
def try_gradient_and_prediction(site: Site, x: Tensor, statistics: Tensor) -> None:
    potential = site.potential
    assert isinstance(potential, NetworkPotential)
    first, count = potential.of_block(potential.local[:1]), _examples_to_try(potential.network)
    with _failing_at("The gradient on a batch"):
        first.gradient(x[:, None], first.batches(derive("trial"), 1, count)(0))
    with _failing_at("Prediction"):
        inputs = potential.source.examples(slice(count)).inputs
        ModelAverage(potential.network, inputs).add(x, statistics)
        _compare_functions(potential.network, inputs)


def _compare_functions(network: Network, inputs: Any) -> None:
    """Refuse a model whose outputs in a prediction differ from those under a gradient."""
    model, device, few = network.model, network.device, next(iter(pieces(inputs, _EXAMPLES)))
    x, statistics = moved(model, 0.05).to(device), model.initial[1].to(device)
    batch = network.prepare(onto(few, device))
    with seeded_globally(0, device), network.engine.unrounded():
        predicted = network.outputs(x, statistics, few)
        if differ(predicted, network.outputs(x, statistics, few)):
            return  # The model is random even in a prediction, of which the user has been warned.
        with network.engine.one_pass, model.evaluating(), torch.enable_grad():
            sampled = model.outputs(model.tensors(x.requires_grad_(), statistics), batch.clone())
    if differ(predicted, sampled.detach().cpu()):
        raise InputError(
            "The model gives other outputs without a gradient than with one, so it would not "
            "predict with the function that is sampled. Remove its fast path or cache for eval() "
            "and no_grad(); for torch's own, torch.backends.mha.set_fastpath_enabled(False)."
        )


@contextmanager
def _failing_at(stage: str) -> Iterator[None]:
    try:
        yield
    except (FedLangevinError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # The user's model and likelihood fail in any way that code can.
        raise InputError(
            f"{stage} fails with this model and likelihood ({first_line(error)}). Mend that: they "
            "must take any number of examples, and give a row for each."
        ) from error
