"""One specification of a run, for Python, the command line, the run folder and a deployed job."""

import json
import math
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from fedlangevin.config import declarations
from fedlangevin.config.budget import Attendance, Budget
from fedlangevin.config.settings import (
    COUNT,
    DEVICE,
    FLAG,
    NULL,
    Length,
    Settings,
    setting,
    values_of,
    whole_from,
)
from fedlangevin.data.dataset import digest
from fedlangevin.data.encoding import as_tensor
from fedlangevin.errors import InputError
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.runs.targets import Target
from fedlangevin.runs.warm_starts.methods import WarmStart
from fedlangevin.samplers import LangevinSampler, Sampler
from fedlangevin.samplers.runtime.chain import Chain
from fedlangevin.samplers.runtime.plan import Plan

_NO_BUDGET, _EVERYONE = Budget(), Attendance()


@dataclass(frozen=True, kw_only=True)
class RunSpec(Settings):
    seed: int = setting(
        0, whole_from(0), "Fixes the partition, initial weights, batches, noise and rounds"
    )
    chains: int | None = setting(
        1, COUNT | NULL, "The number of chains; `null` leaves it to the sampler"
    )
    device: str = setting(
        "auto", DEVICE, "Where it runs: `cpu`, `cuda`, `cuda:N` or `mps`; `auto` prefers CUDA"
    )

    target: Target
    sampler: Sampler
    warm_start: WarmStart
    length: Length
    """The length as it was asked for. A resumed run keeps its own values for what is left open."""
    ensemble: bool = False
    """Whether to train, as a baseline, a deep ensemble that costs as much as the whole run."""
    policy: SitePolicy | None = None
    """The policy under which to rehearse. A site that has joined a federation has its own."""
    secure_aggregation: bool = False
    origin: dict[str, Any] = field(default_factory=dict)
    """The command line's other settings, from which it can build the target again."""
    sites: dict[str, str] = field(default_factory=dict)
    """For a deployed run, maps each site's name in the federation to its name in the results."""
    timeout: float = 600
    """The seconds for which a deployed server waits for a site."""
    largest_reply: float = 500
    """The size in MB beyond which a deployed server refuses a reply."""
    budget: Budget = _NO_BUDGET
    attendance: Attendance = _EVERYONE

    added_later = ("budget", "attendance")

    def __post_init__(self) -> None:
        super().__post_init__()
        FLAG.check("secure_aggregation", self.secure_aggregation)
        if not isinstance(self.policy, SitePolicy | None):
            raise InputError("policy is not valid: give SitePolicy(), with any limits of your own.")

    @property
    def whitens(self) -> bool:
        if not isinstance(self.sampler, LangevinSampler) or self.sampler.whiten != "auto":
            return isinstance(self.sampler, LangevinSampler) and self.sampler.whiten is True
        is_built_in = type(self.sampler).__module__.startswith("fedlangevin.")
        return is_built_in and self.sampler.step_size == "auto" and self.target.is_linear

    @property
    def has_budget(self) -> bool:
        return self.budget != _NO_BUDGET

    @property
    def quorum(self) -> int | None:
        """How many sites must answer a round, if the run may go on without the others.

        A regression is exact only on all rows, and masks cancel only among all sites.
        """
        can_go_on = self.target.takes_budget and not self.secure_aggregation and self.sites
        has_deadline = self.attendance.deadline is not None
        return self.attendance.least_of(len(self.sites)) if can_go_on and has_deadline else None

    def check_against(self, policy: SitePolicy, digest: str | None) -> None:
        """Refuse a job that the policy forbids, as far as that can be told without the data."""
        is_private = self.sampler.is_private
        policy.check_job(digest, is_masked=self.secure_aggregation, is_private=is_private)

    def with_choice(self, chosen: dict[str, float], plan: Plan) -> tuple[Sampler, Plan]:
        """Return the sampler and the plan, with the chosen numbers in place of `auto`."""
        if "prior_variance" in chosen:
            plan = replace(plan, prior=replace(plan.prior, precision=1 / chosen["prior_variance"]))
        changes: dict[str, Any] = {k: v for k, v in chosen.items() if k == "temperature"}
        return replace(self.sampler, **changes), plan

    def step_size(self, chain: Chain, x: Tensor) -> float:
        sampler, paper_step = chain.sampler, self.target.paper_step
        if not sampler.has_step:
            return math.nan
        if sampler.tunes_itself:
            return 1.0
        if sampler.step_size == "paper" and paper_step is not None:
            return sampler.step_scale * paper_step(chain.transport)
        is_auto = sampler.step_size == "auto"
        return sampler.step_scale * (
            chain.stable_step_size(x) if is_auto else float(sampler.step_size)
        )

    def headline(self, plan: Plan) -> str:
        """Return a sentence that names the sampler, its target, its chains and their length."""
        sampler, temperature = self.sampler, getattr(self.sampler, "temperature", 1)
        target, keeps_temperature = "samples the posterior", plan.has_prior or not plan.has_labels
        if sampler.is_optimiser:
            target = "seeks a mode"
        elif sampler.is_private:
            target = "samples a posterior of clipped gradients"
        elif temperature == "auto" and not (sampler.trains_itself and keeps_temperature):
            target = "samples a posterior whose temperature it chooses"
        elif temperature not in (1, "auto"):
            target = f"samples a tempered posterior (T = {temperature:g})"
        variance = self.target.prior.variance
        if variance is None and not sampler.is_optimiser:
            target += ", under a prior that it chooses"
        elif plan.shapes and isinstance(variance, int | float):
            target += f", under a prior of variance {variance:g}"
        length = f"{plan.length.iterations:,} iterations"
        if not sampler.is_optimiser:
            length += f", {plan.length.burn_in:,} of them burn-in"
        length += f", within {self.budget}" if self.has_budget else ""
        return f"{type(sampler).__name__} {target}: {plan.chains} chain(s) of {length}."

    def config(self) -> dict[str, Any]:
        """Return the run's settings as the plain config that its folder stores."""
        sections = {
            "run": values_of(self.length),
            "sampler": {"name": name_of(self.sampler), **values_of(self.sampler)},
            "warm_start": {"name": self.warm_start.name, **values_of(self.warm_start)},
            **self.target.config(),
        }
        sections["run"] |= values_of(self.budget) if self.has_budget else {}
        sections["run"] |= values_of(self.attendance) if self.attendance != _EVERYONE else {}
        sections["run"] |= {"secure_aggregation": True} if self.secure_aggregation else {}
        sections |= {"policy": values_of(self.policy)} if self.policy else {}
        config: dict[str, Any] = {"seed": self.seed, "chains": self.chains, "device": self.device}
        config |= self.origin
        for name, section in sections.items():
            config[name] = config.get(name, {}) | section | _named(config.get(name, {}))
        return json.loads(json.dumps(config, default=_stand_in))


def _named(section: dict[str, Any]) -> dict[str, Any]:
    return {"name": section["name"]} if "name" in section else {}


def name_of(sampler: Sampler) -> str:
    """Return a sampler's name: its command-line name if it is built in, or else its class's."""
    kind = type(sampler)
    built_in = declarations.by_choice()["sampler"].items()
    names = {(known.module, known.name): name for name, known in built_in}
    return names.get((kind.__module__, kind.__name__), kind.__name__)


def _stand_in(value: Any) -> Any:
    """Replace a setting that JSON cannot hold by enough to notice on a resume that it changed."""
    if hasattr(value, "tolist"):
        return value.tolist() if not value.ndim else digest(as_tensor(value))
    return getattr(value, "__qualname__", type(value).__qualname__)
