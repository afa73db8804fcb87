"""A run folder's model, and how it reads new data."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import torch
from torch import nn

from fedlangevin.data.class_numbers import as_positions
from fedlangevin.data.dataset import Examples, refuse_not_finite
from fedlangevin.data.encoding import Encoding, is_text, numbered
from fedlangevin.data.forms import Collate, is_data_set
from fedlangevin.data.given import by_name
from fedlangevin.data.loading import Pair
from fedlangevin.data.names import TARGETS, Names, warn_of_other_rows
from fedlangevin.data.sequences import of_any_length
from fedlangevin.data.trees import Tree, TreeEncoding, as_leaf, fields_of, mapped, tensors_in
from fedlangevin.devices import choose_device
from fedlangevin.errors import InputError
from fedlangevin.models import specification
from fedlangevin.networks import likelihoods
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods import LikelihoodLike
from fedlangevin.networks.likelihoods.custom import Custom
from fedlangevin.networks.likelihoods.next_token import transformer_in
from fedlangevin.networks.likelihoods.parameters import (
    OF_LIKELIHOOD,
    LikelihoodParameters,
    reachable,
)
from fedlangevin.networks.network import Network
from fedlangevin.networks.tensors import named_as
from fedlangevin.networks.usage import Usage
from fedlangevin.randomness import derive, seeded_globally
from fedlangevin.records import under
from fedlangevin.runs import frozen_part, identity
from fedlangevin.runs.new_examples import ExampleReader
from fedlangevin.runs.new_inputs import encoding_from_json
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.folder import RunFolder


class StoredModel:
    """A run's model, built when it is first needed. The arguments are those of `load_run`."""

    def __init__(
        self,
        folder: RunFolder,
        *,
        model: nn.Module | Callable[[], nn.Module] | None = None,
        likelihood: LikelihoodLike | None = None,
        trust: bool = False,
        burn_in: int = 0,
        device: str = "auto",
        collate_fn: Collate | None = None,
    ) -> None:
        self.folder, self.record = folder, folder.record()
        self._module, self._likelihood, self._trust = model, likelihood, trust
        self._burn_in, self._device, self._collate_fn = burn_in, device, collate_fn

    @cached_property
    def encoding(self) -> Encoding:
        if "encoding" not in self.record:
            raise InputError("This run sampled Gaussian clients: it has draws, but no model.")
        return encoding_from_json(self.record["encoding"])

    @property
    def network(self) -> Network:
        # Building one borrows the global generator, which threads must do in turn.
        with seeded_globally(0):
            return self._network

    @cached_property
    def _network(self) -> Network:
        record, network = self.record, self.network_of()
        shapes = network.model.parameters.to_json()
        if list(shapes.items()) != list(named_as(shapes, record["parameters"]).items()):
            raise InputError(
                "This model's trainable parameters differ from those that the run sampled: "
                "build it as before, and freeze the same parts."
            )
        start, _ = files.read_tensors(self.folder.start_file)
        network.model.load_fixed(under("fixed.", start))
        frozen_part.check(network.model, record)
        identity.check_behaviour(network, self.encoding, start)
        identity.warn_of_other_layers(network.model.module, record)
        return network

    def network_of(self, module: nn.Module | None = None) -> Network:
        """Build a network of this module, or of the run's own, with the run's likelihood.

        The run's own module also gets the run's engine.
        """
        blank = None if isinstance(self.encoding, TreeEncoding) else self.encoding.blank()
        record, described = self.record, self.record["likelihood"]
        likelihood = likelihoods.from_json(described, self._likelihood)
        engine = record["engine"] if module is None else "auto"
        module = self._build_module(likelihood) if module is None else module
        encoding = (
            of_any_length(self.encoding) if _takes_sequences(module, record) else self.encoding
        )
        tried_on = partial(
            Network,
            module=module,
            likelihood=likelihood,
            pixels=self.encoding.pixels,
            fields=fields_of(encoding),
            computing=EngineConfig(portable_engine(engine, module), record["precision"]),
            device=choose_device(self._device),
            usage=Usage.from_json(record.get("usage", {})),
        )
        try:
            network = tried_on(inputs=blank)
        except InputError:
            if blank is None or blank.is_floating_point() or blank.any():
                raise
            network = tried_on(inputs=blank + 1)  # Tokens of 0 may be nothing but padding.
        if isinstance(network.likelihood, Custom) and self._likelihood and "link" not in described:
            # The folder does not say whether the function classifies: try it on class numbers.
            with suppress(InputError):
                network.suit_likelihood(torch.tensor([0, 1]))
        if learned := [name for name in record["parameters"] if name.startswith(OF_LIKELIHOOD)]:
            # Without the user's function, the draws' last columns are only carried along.
            unused = {name: torch.zeros(record["parameters"][name]) for name in learned}
            held = reachable(network.likelihood) or ({} if self._likelihood else unused)
            network.model.sample_also(
                LikelihoodParameters({n: held[n] for n in learned if n in held})
            )
        return network

    def _build_module(self, likelihood: likelihoods.Likelihood) -> nn.Module:
        """Build the module from the first chain's seed.

        That reproduces any random tensor that its `state_dict` leaves out.
        """
        with seeded_globally(derive(self.record["config"]["seed"], "initial", 0)):
            if self._module is None:
                return self._build_described(likelihood)
            return specification.as_function(self._module)()

    def _build_described(self, likelihood: likelihoods.Likelihood) -> nn.Module:
        described = self.record["config"]["model"]
        if "_target_" not in described:
            raise InputError(
                "This run sampled your own module: pass it, load_run(path, model=...)."
            )
        if (
            foreign := specification.targets(described) - specification.BUILT_IN
        ) and not self._trust:
            raise InputError(
                f"This run's model is {', '.join(sorted(foreign))}, which is imported only if you "
                "ask: pass model=... or trust=True to load_run, or --trust on the command line."
            )
        outputs = self.record.get(
            "outputs", likelihood.outputs_for(len(self.record["classes"] or ()))
        )
        return specification.build_model(described, self.encoding, outputs)

    @cached_property
    def names(self) -> Names:
        return Names(**self.record.get("names", {}))

    def read_inputs(self, data: Any, targets: Any = None, needs_targets: bool = False) -> Pair:
        """Return the encoded inputs, with these `targets`, or the data's own, or None."""
        encoding, network = self.encoding, self.network
        if _takes_sequences(network.model.module, self.record):
            encoding = of_any_length(encoding)
        reader = ExampleReader(encoding, self.names, self._collate_fn, self._as_one_batch)
        return reader.read(data, targets, needs_targets)

    def encode(self, inputs: Any) -> Any:
        return self.read_inputs(inputs)[0]

    def labelled(self, inputs: Any, targets: Any = None, owner: str = "The data") -> Examples:
        """Return encoded examples. A pair, a `Dataset` or a `DataLoader` brings its own targets."""
        warn_of_other_rows(inputs, targets, owner)
        is_set = is_data_set(inputs)
        inputs, targets = self.read_inputs(inputs, targets, needs_targets=True)
        if targets is None:
            raise InputError(f"{owner} has no targets: give them beside its inputs, as (x, y).")
        targets = self.names.ordered(targets, TARGETS, owner)
        labels = numbered(targets, classes := self.record.get("classes"))
        # A data set that names its classes has been renumbered to the run's own labels.
        if not is_text(targets) and not (self.names.are_shown and is_set):
            labels = as_positions(labels, classes, self.names.labels)
        return Examples(inputs, labels).checked(owner)

    def labelled_clients(self, clients: Any) -> dict[Any, Examples]:
        found = {}
        for name, data in by_name(clients).items():
            try:
                found[name] = self.labelled(data, None, "It")
            except InputError as error:
                raise InputError(f"Client {name}: {error}") from error
        return found

    def _as_one_batch(self, content: Any) -> Tree:
        """Wrap nested inputs as one batch, and count its examples by running the model.

        Only the model knows which dimension counts them.
        """
        content = mapped(as_leaf, content)
        for tensor in tensors_in(content):
            refuse_not_finite(tensor, "The input")
        network, uncounted = self.network, Tree.whole(content, 0)
        model = network.model
        with (
            model.accepting(uncounted),
            network.engine.one_pass,
            model.evaluating(),
            torch.no_grad(),
        ):
            returned = model.returned({}, uncounted.to(network.device).clone())
            return Tree.whole(content, len(model.usage.tensor_of(returned)))


def _takes_sequences(module: nn.Module, record: dict[str, Any]) -> bool:
    return transformer_in(module) is not None or record["likelihood"].get("class_dim") == -1


def portable_engine(engine: str, module: nn.Module) -> str:
    """Return the engine with which to open a run: its own, or `auto` where that may not work.

    Our compiled engine needs a compiler, and `torch.compile` hides a model's layers.
    """
    return "auto" if engine == "compiled" or hasattr(module, "_orig_mod") else engine
