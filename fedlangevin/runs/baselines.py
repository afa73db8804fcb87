"""What a run is scored beside: its own starting points and, if it is asked for, an ensemble."""

from fedlangevin.errors import InputError
from fedlangevin.runs import ensemble
from fedlangevin.runs.loop import RunCallbacks
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.start import Starts
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.targets import Problem
from fedlangevin.samplers.runtime.chain import Chain


def check(spec: RunSpec, problem: Problem) -> None:
    """Refuse a baseline that could not be scored when the run ends."""
    if spec.ensemble and problem.network is None:
        raise InputError("This experiment trains no network: leave out evaluation.ensemble.")
    if spec.ensemble and "test" not in problem.facts["fingerprints"]:
        raise InputError("The ensemble is a baseline on test data: give test=, or leave it out.")


def scores(
    spec: RunSpec,
    problem: Problem,
    starts: Starts,
    chain: Chain,
    folder: RunFolder,
    stop: RunCallbacks,
) -> dict[str, float]:
    """Return the baselines' metrics. The ensemble is trained only if the chain reached its end."""
    found = problem.evaluator.baseline("warm_start_", starts.x, starts.statistics)
    if spec.ensemble and chain.iteration == chain.length.iterations:
        of_a_chain = chain.sampler.passes() + getattr(spec.warm_start, "epochs", 0)
        of_pilots = folder.record().get("chosen", {}).get("pilot_passes", 0)
        found |= ensemble.scores(problem, chain.plan.chains * of_a_chain + of_pilots, folder, stop)
    return found
