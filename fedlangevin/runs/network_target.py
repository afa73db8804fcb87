"""A network on the clients' examples, as the target of a run."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.config.settings import values_of
from fedlangevin.data.dataset import digest, unless_small
from fedlangevin.data.trees import fields_of
from fedlangevin.errors import InputError
from fedlangevin.federation.tasks import Site, as_kind
from fedlangevin.federation.transport import Transport
from fedlangevin.kernels import compiler
from fedlangevin.models import specification
from fedlangevin.models.linearity import is_linear
from fedlangevin.models.specification import DescribedModule
from fedlangevin.networks import likelihoods, raw_targets
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods.categorical import Classifier
from fedlangevin.networks.likelihoods.custom import CustomClassifier
from fedlangevin.networks.likelihoods.distributions import DistributionClassifier
from fedlangevin.networks.likelihoods.links import count_classes
from fedlangevin.networks.network import Network
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.stream_source import source_of
from fedlangevin.networks.tensor_kinds import tensor_kinds
from fedlangevin.networks.virtual_batch import suits_virtual_batch
from fedlangevin.potentials.base import Potential
from fedlangevin.randomness import derive, seeded_globally
from fedlangevin.runs.census import check_precision, count_labels, data_digests, judged
from fedlangevin.runs.evaluation.alone import AloneEvaluator
from fedlangevin.runs.evaluation.at_sites import HeldOut, SiteEvaluator, held_out_digests
from fedlangevin.runs.evaluation.predictions import PredictionEvaluator
from fedlangevin.runs.evaluation.reference import Reference, exact_reference, read_reference
from fedlangevin.runs.evaluation.sites import check_linear_model
from fedlangevin.runs.evaluation.traces import Trace
from fedlangevin.runs.identity import layers_of
from fedlangevin.runs.input_sizes import unusual_clients
from fedlangevin.runs.site_files import SiteFiles
from fedlangevin.runs.targets import Problem, Target, listed
from fedlangevin.runs.trial import try_whole_path
from fedlangevin.samplers.kronecker import label_skew
from fedlangevin.samplers.runtime.plan import Plan

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class NetworkTarget(Target):
    data: Any
    """The `FederatedDataset` examples; or `SiteFiles`, from which `opened` reads them."""
    model: Callable[[], nn.Module] | dict[str, Any] | DescribedModule
    """What builds each chain's module: a function, a config's section, or a description."""
    likelihood: Any
    computing: EngineConfig
    reference: str | None = None
    server_files: dict[str, Any] = field(default_factory=dict)
    """The server's own `test` and `validation` data, beside the sites' files."""
    splits_at_sites: Sequence[str] = ()
    """The held-out parts that stay at their sites, which score them."""

    def __post_init__(self) -> None:
        if isinstance(self.likelihood, dict):
            vars(self)["likelihood"] = likelihoods.from_json(self.likelihood)

    def to_wire(self) -> dict[str, Any]:
        return super().to_wire() | {"server_files": {}, "likelihood": self.likelihood.to_json()}

    def agree(self, clients: Transport, record: dict[str, Any] | None) -> tuple[Any, list[str]]:
        if not isinstance(self.data, SiteFiles):
            return None, []
        agreed = self.data.agree(clients, not self.likelihood.classifies)
        return agreed, agreed.pop("notes")

    def describe(self, clients: Transport) -> tuple[str, int]:
        return self.data.describe(clients, not self.likelihood.classifies)

    def opened(self, site: Site, agreed: Any) -> "NetworkTarget":
        if agreed is None:
            return self
        data = self.data.divided(site, agreed)
        site.held_out, holds_all = data.held_out, len(data.clients.local) == len(data.clients.sizes)
        own = self.data.of_server(self.server_files if site.share.is_server else {}, data)
        scored_here = (data.held_out if holds_all else {}) | own
        splits = () if own or holds_all else agreed["splits"]
        return replace(self, data=data._replace(held_out=scored_here), splits_at_sites=splits)

    @cached_property
    def is_linear(self) -> bool:
        return is_linear(self.module(0, 0))

    def config(self) -> dict[str, dict[str, Any]]:
        sections = {"model": values_of(self.computing), "prior": self.prior.to_json()}
        return sections | {"likelihood": self.likelihood.to_json()}

    def potential(self, site: Site, seed: int, engine: str | None) -> Potential:
        clients, device = self.data.clients, site.device
        if engine == "compiled" and compiler.load() is None:
            log.warning(
                "This run began with compiled kernels. Its draws will now differ by rounding."
            )
            engine = "auto"
        network = Network(
            self.module(seed, 0),
            self.likelihood,
            clients.examples.inputs,
            clients.examples.targets,
            pixels=self.data.encoding.pixels,
            fields=fields_of(self.data.encoding),
            computing=replace(self.computing, engine=engine or self.computing.engine),
            device=device,
        )
        prior = self.prior.flat(network.model.parameters, network.model.initial[0].to(device))
        clients = judged(site, self.data, network.keeps_type)
        site.held_out = site.held_out and HeldOut(network, as_kind(dict, site.held_out))
        return NetworkPotential(network, source_of(clients, network), prior)

    def named_columns(self) -> list[str]:
        tables = getattr(self.data, "tables", None)
        return [] if tables is None else tables.names("target")

    def summary(self) -> dict[str, str]:
        tables, described = self.data.tables, getattr(self.model, "layers", self.model)
        facts = {"Model": str(described), "Likelihood": str(self.likelihood.to_json())}
        if tables is not None:
            facts["Columns"] = f"{tables.target!r} from all that the policy allows"
            others = {k: v for k, v in values_of(tables).items() if k not in ("target", "reading")}
            facts["Rows and columns"] = listed(others)
            facts["Read with"] = listed(values_of(tables.reading))
        return facts

    def problem(self, transport: Transport, plan: Plan) -> Problem:
        assert isinstance(transport.site.potential, NetworkPotential)
        network, held_out = transport.site.potential.network, self.data.held_out
        for examples in held_out.values():
            network.check(examples.inputs, examples.targets)
        classes = self._classes(network)
        if not plan.is_private:
            check_precision(transport)
        try_whole_path(transport, network, held_out)
        raw_targets.warn_if_overruled(network.likelihood, self.prior, self.data.clients.examples)
        counted = 0 if plan.is_private else len(classes or ())
        with transport.with_next_round():
            if transport.site.is_masked:
                digests = [one for answer in transport.collect(data_digests) for one in answer]
                census, counted = torch.tensor(digests)[:, None], 0
            else:
                census = transport.gather(count_labels, counted)[0].cpu()
                counted *= bool((census >= 0).all())
        fingerprints = {name: examples.fingerprint() for name, examples in held_out.items()}
        digests = transport.collect(held_out_digests) if self.splits_at_sites else []
        for name in self.splits_at_sites:
            fingerprints[f"sites' {name}"] = f"{derive(''.join(d[name] for d in digests)):016x}"
        facts: dict[str, Any] = {
            "fingerprints": {"train": digest(torch.tensor(census[:, 0].tolist())), **fingerprints},
            "dimension": network.model.parameters.size,
            "parameters": network.model.parameters.to_json(),
            "layers": layers_of(network.model.module),
            "usage": network.model.usage.to_json(),
            "engine": network.engine.name,
            "precision": network.computing.precision,
            "augment": self.data.clients.augment,
            "likelihood": network.likelihood.to_json(),
            "encoding": self.data.encoding.to_json(),
            "classes": classes,
            "client_sizes": list(plan.sizes),
            "label_counts": census[:, 1:].tolist() if counted else None,
        }
        if isinstance(self.model, dict):
            facts["outputs"] = self._outputs
        if self.data.names is not None:
            facts["names"] = asdict(self.data.names)
        if self.data.site_names is not None:
            facts["site_names"] = self.data.site_names
            facts["client_sizes"] = [unless_small([size]) and size for size in plan.sizes]
            facts["label_counts"] = (
                list(map(unless_small, census[:, 1:].tolist())) if counted else None
            )

        def initial(chain: int) -> Tensor:
            state = self.module(plan.seed, chain).state_dict()
            return network.model.flatten(state)[0].to(network.device)

        trace, reference = (
            Trace(transport, plan.seed, plan.clients_hold_draws),
            self._reference(transport, classes),
        )
        kind: Any = (
            partial(SiteEvaluator, splits=list(self.splits_at_sites))
            if self.splits_at_sites
            else PredictionEvaluator
        )
        if plan.keeps_clients_apart:
            if self.splits_at_sites:
                raise InputError("Clients that train alone need test data at the server: give it.")
            kind = partial(AloneEvaluator, names=self.data.client_names)
        evaluator = kind(network, held_out, trace, reference)
        described = network.likelihood.to_json()
        plan = replace(
            plan,
            tensor_kinds=tensor_kinds(network),
            unusual_clients=()
            if plan.is_private
            else unusual_clients(transport, self.data.client_names),
            unmeasured_layers=0 if network.model.has_statistics() else len(network.model.norms),
            suits_virtual_batch=suits_virtual_batch(network),
            has_labels=isinstance(network.likelihood, Classifier) or bool(described.get("link")),
            classifies=network.likelihood.scales_logits
            and set(described.get("replaced", ())) <= {"nll"},
        )
        if plan.needs_label_skew and plan.classifies:
            with transport.with_next_round():
                plan = replace(plan, label_skew=label_skew.measured(transport))
        rebuild = partial(self.module, plan.seed, -1)
        check = None if self.data.site_names is None else check_linear_model
        return Problem(transport, plan, initial, evaluator, facts, network, rebuild, check)

    def module(self, seed: int, chain: int) -> nn.Module:
        """Build the module, with initial weights that depend on the seed and the chain."""
        with seeded_globally(derive(seed, "initial", chain)):
            if not isinstance(self.model, dict):
                return self.model()
            return specification.build_model(self.model, self.data.encoding, self._outputs)

    @property
    def _outputs(self) -> int:
        """How many outputs a described model is given. A causal one has those of its vocabulary."""
        is_pretrained = (
            isinstance(self.model, dict) and self.model["_target_"] == specification.HUGGINGFACE
        )
        if is_pretrained and self.data.clients.examples.targets.ndim > 1:
            return 0
        return self.likelihood.outputs_for(len(self.data.classes or ()))

    def _classes(self, network: Network) -> list[str] | None:
        if not network.likelihood.classifies:
            if self.data.classes and not isinstance(network.likelihood, Classifier):
                raise InputError("The targets are text: use a likelihood that classifies.")
            return None
        count = count_classes(network.probe_outputs)
        if isinstance(network.likelihood, DistributionClassifier | CustomClassifier):
            count = network.likelihood.log_probabilities(network.probe_outputs).shape[1]
        if self.data.classes is not None and count != len(self.data.classes):
            raise InputError(
                f"The model gives {count} logits, but the data has {len(self.data.classes)} "
                "classes. Change the model's last layer to match."
            )
        named = self.data.names and self.data.names.classes(count)
        return list(self.data.classes or named or map(str, range(count)))

    def _reference(self, transport: Transport, classes: list[str] | None) -> Reference | None:
        if self.reference is None:
            return None
        if "test" not in self.data.held_out:
            raise InputError("A reference is compared on test data: raise data.test_fraction.")
        if classes is None:
            raise InputError("A reference holds class probabilities: for regression, leave it out.")
        if self.reference == "exact":
            if (
                self.prior.variance in ("auto", None)
                or transport.site.potential.prior.plain_precision is None
            ):
                raise InputError(
                    "The exact reference takes one number as prior.variance, and no prior.mean. "
                    "Add evaluation.reference=null."
                )
            return exact_reference(transport, self.data.held_out["test"])
        return read_reference(self.reference, self.data.held_out["test"], len(classes))
