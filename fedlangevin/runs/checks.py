"""Refusing a run that cannot end well, at each step of setting it up."""

from fedlangevin.errors import InputError
from fedlangevin.federation.transport import Transport
from fedlangevin.runs import baselines, feasibility, selection
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.targets import Problem
from fedlangevin.samplers.adaptation.laplace import check_smooth
from fedlangevin.samplers.runtime.base import Sampler


def check_settings(spec: RunSpec) -> None:
    """Refuse a step or a prior that is left open, where nothing would choose it."""
    if spec.sampler.step_size == "paper" and spec.target.paper_step is None:
        raise InputError("Only gaussian and titanic have sampler.step_size=paper: use auto.")
    if spec.target.prior.variance is None and not spec.sampler.trains_itself:
        raise InputError("Only kronecker_sghmc chooses its own prior: give prior.variance.")


def check_clients(spec: RunSpec, sampler: Sampler, clients: Transport) -> None:
    """Refuse a sampler that these clients, with their masks and absences, cannot run."""
    potential = clients.site.potential
    if spec.whitens or not sampler.has_step:
        check_smooth(potential)
    feasibility.check_masking(spec, len(potential.sizes))
    feasibility.check_shared_noise(clients)
    feasibility.check_attendance(spec, sampler)
    feasibility.check_participation(sampler)
    feasibility.check_privacy(spec, sampler, potential)


def check_plan(spec: RunSpec, sampler: Sampler, problem: Problem) -> None:
    """Refuse a plan that gives no draw, or that lacks the data for its baselines and choices."""
    sampler.check()
    feasibility.check_draws(sampler)
    baselines.check(spec, problem)
    if selection.open_choices(spec):
        if problem.network is None:
            raise InputError(
                "This experiment holds out no examples: give sampler.temperature as a number."
            )
        selection.held_out_sizes(problem.plan.sizes)
