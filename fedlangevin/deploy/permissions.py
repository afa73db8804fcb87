"""Which tasks a job gives the server the right to order, and with which arguments.

A site derives both from the job that it has joined, so that what a steward approved is what runs.
The job's columns need no rule here, since a site drops all others as it opens its table.
"""

from collections.abc import Iterator
from typing import Any

from fedlangevin.config.settings import values_of
from fedlangevin.errors import DisagreementError
from fedlangevin.federation import messages
from fedlangevin.federation.tasks import Task
from fedlangevin.regression.formula import columns_of
from fedlangevin.regression.target import RegressionTarget
from fedlangevin.runs import selection
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.warm_starts.kronecker import KroneckerTraining
from fedlangevin.samplers.adaptation.local_sgd import LocalSGD, QuantisedLocalSGD
from fedlangevin.samplers.kronecker.base import KroneckerSampler
from fedlangevin.samplers.runtime.momentum import MomentumSampler
from fedlangevin.tables import codings

_OF_EVERY_JOB = ("runs.targets", "runs.feasibility", "samplers.runtime.chain")
_OF_A_NETWORK = (
    "runs.census",
    "runs.evaluation",
    "runs.frozen_part",
    "runs.input_sizes",
    "runs.resuming",
    "runs.trial",
    "samplers.runtime.normalisation",
)
_WARM_STARTS: dict[str, tuple[type, ...]] = {
    "federated": (LocalSGD, QuantisedLocalSGD),
    "kronecker": (KroneckerTraining,),
}
_FITTED_TO_THE_SITES = ("clients_per_round",)


def allows(spec: RunSpec, task: Task) -> bool:
    """Whether this job can have a use for the task."""
    if task.__name__.startswith("client_"):
        kinds = type(spec.sampler), *_WARM_STARTS.get(spec.warm_start.name, ())
        return any(hasattr(kind, task.__name__) for kind in kinds)
    module = task.__module__.removeprefix("fedlangevin.")
    return module == task.__module__ or module.startswith(tuple(_modules_of(spec)))


def _modules_of(spec: RunSpec) -> Iterator[str]:
    """Yield the modules whose tasks the job's data, sampler and warm start need."""
    target, sampler = spec.target, spec.sampler
    yield from _OF_EVERY_JOB
    if isinstance(target, NetworkTarget):
        yield from _OF_A_NETWORK
        yield "runs.site_files" if target.data.tables is None else "tables"
    else:
        yield from ("regression", "tables.columns")
    if selection.open_choices(spec):
        yield "runs.selection"
    is_the_user_s = not type(sampler).__module__.startswith("fedlangevin.")
    if isinstance(sampler, KroneckerSampler) or spec.warm_start.name == "kronecker":
        yield "samplers.kronecker"
    if isinstance(sampler, MomentumSampler) or is_the_user_s:
        yield "samplers.adaptation"
    if not sampler.has_step:
        yield "samplers.exact"
    if not sampler.trains_itself or spec.warm_start.name != "none":
        yield from ("samplers.adaptation.curvature", "samplers.adaptation.laplace")


def check_arguments(spec: RunSpec, name: str, arguments: tuple[Any, ...]) -> None:
    """Refuse an order whose arguments are not those that the job implies."""
    tables: Any = getattr(getattr(spec.target, "data", None), "tables", None)
    if name in ("open_features", "split_rows"):
        is_implied = messages.encode(arguments[0]) == messages.encode(tables)
    elif name == "count_targets" and isinstance(spec.target, NetworkTarget):
        is_implied = arguments == (tables.names("target")[0], spec.target.likelihood.classifies)
    elif name in ("describe_columns", "pooled_code_sums"):
        is_implied = set(arguments[1]) <= set(_factors_of(spec))
    elif name == "use_reading":
        pairs = (pair for mapping in arguments[0].values() for pair in mapping.items())
        is_implied = all(codings.are_synonyms(*pair) for pair in pairs)
    elif name == "start_clients":
        is_implied = _is_its_sampler(spec, arguments[0])
    else:
        is_implied = True
    if not is_implied:
        raise DisagreementError(f"it was asked for {name} with other settings than the job's.")


def _factors_of(spec: RunSpec) -> list[str]:
    """Return the columns that the job reads as labels, even if they hold numbers."""
    if isinstance(target := spec.target, RegressionTarget):
        named = target.study.without_dot().expressions
        return columns_of([one for one in named if one.is_factor and one.column])
    assert isinstance(target, NetworkTarget)
    return target.data.tables.names("categorical")


def _is_its_sampler(spec: RunSpec, sampler: object) -> bool:
    """Whether it is the warm start's, or the job's own with only its `auto` settings filled in."""
    if type(sampler) in _WARM_STARTS.get(spec.warm_start.name, ()):
        return True
    given = {
        name: value
        for name, value in values_of(spec.sampler).items()
        if not (isinstance(value, str) and value == "auto") and name not in _FITTED_TO_THE_SITES
    }
    sent = {name: getattr(sampler, name, None) for name in given}
    return type(sampler) is type(spec.sampler) and messages.encode(sent) == messages.encode(given)
