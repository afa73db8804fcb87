"""What a job would do at one site, read from what that site would execute. Nothing is sent."""

import json
from pathlib import Path

from fedlangevin.config.settings import values_of
from fedlangevin.data.dataset import RankInfo
from fedlangevin.deploy import jobs, permissions
from fedlangevin.deploy.kits import JobFolder
from fedlangevin.errors import InputError
from fedlangevin.federation.in_process import InProcess
from fedlangevin.federation.policy import PolicyError, SitePolicy
from fedlangevin.federation.privacy import epsilon
from fedlangevin.federation.tasks import DECLARED, Site
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.targets import listed
from fedlangevin.samplers import PrivateFALD


def opened(job: JobFolder, trusted: list[str]) -> RunSpec:
    """Return the job's spec. Refuse a job whose `study.json` does not match it."""
    spec, file = jobs.from_bytes(job.assignment(), trusted), job.path / "study.json"
    try:
        is_same = json.loads(file.read_bytes()) == json.loads(jobs.readable(spec))
    except (OSError, ValueError):
        is_same = False
    if not is_same:
        raise InputError(
            f"{file} has been edited or lost, and is not what would run. Ask for the job again."
        )
    return spec


def summary(spec: RunSpec) -> str:
    settings = ", ".join(f"{name}={value}" for name, value in values_of(spec.sampler).items())
    facts = {
        "Job": jobs.digest_of(spec),
        "Sites": ", ".join(spec.sites),
        **spec.target.summary(),
        "Sampler": f"{type(spec.sampler).__name__}({settings})",
        "Warm start": f"{spec.warm_start.name} {listed(values_of(spec.warm_start))}".strip(),
        "Run": listed(
            {"seed": spec.seed, "chains": spec.chains}
            | values_of(spec.length)
            | values_of(spec.budget)
            | values_of(spec.attendance)
        ),
        "Own code": ", ".join(jobs.imports_of(spec)) or "none",
        "Secure aggregation": "yes" if spec.secure_aggregation else "no",
        "Tasks": ", ".join(_tasks(spec)),
    }
    # A formula is the analyst's text, and must not be able to redraw the steward's terminal.
    shown = {
        k: "".join(c if c.isprintable() else repr(c)[1:-1] for c in v) for k, v in facts.items()
    }
    return "\n".join(f"{name + ':':20}{fact}" for name, fact in shown.items())


def _tasks(spec: RunSpec) -> list[str]:
    """Return the names of the tasks that a site obeys in this job and that reveal something."""
    site = Site(
        is_private=spec.sampler.is_private, is_masked=spec.secure_aggregation, policy=SitePolicy()
    )
    return sorted(
        {
            task.__name__
            for task, said in DECLARED
            if said.reveals and site.obeys(said) and permissions.allows(spec, task)
        }
    )


def tried_on(spec: RunSpec, data: Path, policy: SitePolicy) -> str:
    """Describe what the job would read from this file and spend, or refuse as the policy would."""
    spec.check_against(policy, None)
    alone, files = InProcess(), {"this site": str(data), "the others": None}
    alone.site = Site(share=RankInfo(0, 2), target=spec.target, files=files, policy=policy)
    text, rows = spec.target.describe(alone)
    if not isinstance(sampler := spec.sampler, PrivateFALD):
        return f"{text}\nThe run is not differentially private, so it has no ε."
    iterations = spec.length.iterations or sampler.usual_iterations(0)
    step = sampler.mechanism(rows, len(spec.sites), (spec.chains or 1) * iterations)
    spent = epsilon([step], policy.delta)
    if policy.most_epsilon is not None and spent > policy.most_epsilon:
        raise PolicyError("most_epsilon", f"this run alone would spend ε = {spent:.3g}.")
    return f"{text}\nThis site would spend ε = {spent:.3g} at δ = {policy.delta:g}."
