"""Refusing, before any work, a run that could not end well or could not keep its ε."""

import gc
import itertools
import logging
import math
import shutil
from pathlib import Path

import psutil
import torch

from fedlangevin.errors import InputError
from fedlangevin.federation.policy import LEAST_SITES
from fedlangevin.federation.tasks import FACTS, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential
from fedlangevin.randomness import Stream
from fedlangevin.runs import selection
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.recorder import rounds_per_draw
from fedlangevin.runs.spec import RunSpec
from fedlangevin.samplers import Sampler
from fedlangevin.samplers.runtime.stepwise import is_stepwise, runs_on_ranks
from fedlangevin.tables.encoding import TableEncoding

log = logging.getLogger(__name__)


def check_ranks(spec: RunSpec, ranks: int) -> None:
    sampler, warm_start = spec.sampler, spec.warm_start
    if ranks > 1 and not runs_on_ranks(sampler):
        raise InputError(
            f"sampler={spec.config()['sampler']['name']} cannot run on several ranks. Start "
            "it without torchrun, or use a federated sampler."
        )
    if ranks > 1 and not spec.target.is_public:
        if warm_start.pools_data:
            raise InputError(
                f"warm_start={warm_start.name} pools the data, so it cannot run on several ranks. "
                "Use warm_start=federated or weights."
            )
        if spec.ensemble:
            raise InputError(
                "evaluation.ensemble pools the data, so it cannot run on several ranks. "
                "Leave it out."
            )


def check_participation(sampler: Sampler) -> None:
    if is_stepwise(sampler) and sampler.needs_two_sides:
        raise InputError(
            "A subclass that is written with `setup` and `step` has every client in every round, "
            "and is never private. Write its two sides instead, as a FederatedSampler."
        )


def check_attendance(spec: RunSpec, sampler: Sampler) -> None:
    availability, deadline = spec.attendance.availability, spec.attendance.deadline
    if deadline is not None and spec.sites and spec.quorum is None:
        log.warning(
            "A regression or a masked run waits for every site, whatever run.deadline says."
        )
    if availability == 1 and spec.quorum is None:
        return
    given = f"run.availability={availability}" if availability < 1 else f"run.deadline={deadline}"
    if not sampler.tolerates_absence or (is_stepwise(sampler) and not sampler.pools_data):
        raise InputError(
            f"With these settings, {type(sampler).__name__} would be biased if clients missed "
            f"rounds. Leave out {given}, or use the default sampler, a "
            "federated baseline, or FALD with sampler.tau=1."
        )
    if spec.secure_aggregation:
        raise InputError(
            "Masks cancel only if every site answers. Leave out run.availability, or turn off "
            "secure aggregation."
        )


def check_draws(sampler: Sampler) -> None:
    length, needed = sampler.length, rounds_per_draw(sampler)
    rounds = filter(
        sampler.is_draw, filter(sampler.is_round, range(length.burn_in, length.iterations))
    )
    found = len(list(itertools.islice(rounds, needed)))
    if found < needed:
        raise InputError(
            f"This run would keep no draw: a draw takes {needed} round(s), and there are {found} "
            f"after run.burn_in={length.burn_in}. Raise run.iterations, or lower run.burn_in or "
            "run.thinning."
        )


def clients_at_once(sampler: Sampler, potential: Potential, can_take_turns: bool) -> int:
    """Return how many of this process's clients to hold in memory at once: all, if they fit.

    If they take turns, a group leaves half of the memory to the activations.
    """
    chains, block = sampler.chains, 1 if sampler.pools_data else len(potential.local)
    vector, copies = (
        chains * potential.dimension * potential.dtype.itemsize,
        sampler.copies_per_client,
    )
    at_server = math.ceil(sampler.server_numbers() / potential.dimension)
    room = _free_memory(potential.device) // vector - at_server
    at_work = min(block, sampler.clients_at_work())
    if can_take_turns and copies * at_work > room:
        block = at_work = max(1, room // (2 * copies or 1))
    require_memory(
        vector * (copies * at_work + at_server),
        potential.device,
        f"{chains} chain(s) of {potential.dimension:,} numbers on {block} client(s)",
        "Lower chains or partition.clients, or freeze part of the model.",
    )
    return len(potential.local) if sampler.pools_data else block


def _free_memory(device: torch.device) -> int:
    if device.type != "cuda":
        return psutil.virtual_memory().available
    # The driver counts as used what an earlier job has left in cycles, and in torch's cache.
    gc.collect()
    torch.cuda.empty_cache()
    return torch.cuda.mem_get_info(device)[0]


def require_memory(needed: int, device: torch.device, what: str, remedy: str) -> None:
    if needed > (free := _free_memory(device)):
        raise InputError(
            f"{what} need about {_gigabytes(needed)} of memory, and {_gigabytes(free)} is free. "
            + remedy
        )


def check_disk(sampler: Sampler, potential: Potential, folder: Path, in_groups: bool) -> None:
    length, chains = sampler.length, sampler.chains
    rounds = (length.iterations - length.burn_in) * sampler.round_rate()
    draws = max(1, round(rounds / rounds_per_draw(sampler)))
    # Two checkpoints, and a third while it is being written.
    states = 3 + in_groups * sampler.copies_per_client
    vectors = chains * (draws + states * (potential.clients if sampler.stores_each_client else 1))
    needed = vectors * potential.dimension * potential.dtype.itemsize
    free = shutil.disk_usage(folder).free + sum(
        p.stat().st_size for p in folder.rglob("*.safetensors")
    )
    if needed > free:
        raise InputError(
            f"{draws:,} draws of {chains} chain(s) need about {_gigabytes(needed)} of disk, and "
            f"{_gigabytes(free)} is free for {folder}. Raise run.thinning."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB"


def check_private_data(spec: RunSpec) -> None:
    data = getattr(spec.target, "data", None)
    is_table = getattr(data, "tables", None) or isinstance(
        getattr(data, "encoding", None), TableEncoding
    )
    if spec.sampler.is_private and (data is None or is_table):
        raise InputError(
            "A table's scales and categories come from its rows, so it cannot be private. Encode "
            "it with public figures, and use data=sites."
        )


def check_privacy(spec: RunSpec, sampler: Sampler, potential: Potential) -> None:
    """Refuse what would touch the data and add nothing to ε."""
    target = spec.target
    if not sampler.is_private or not isinstance(target, NetworkTarget):
        return
    refused = {
        "A trained warm start": (
            hasattr(spec.warm_start, "epochs"),
            "use warm_start=none, or public weights",
        ),
        "prior.variance=auto": (bool(selection.open_choices(spec)), "give a number"),
        "The ensemble": (spec.ensemble, "leave it out"),
        "Batch normalisation": (bool(potential.statistics.numel()), "freeze it, or use GroupNorm"),
        "A collate_fn or a sparse input": (
            target.data.encoding.kind == "tree",
            "give dense tensors of one shape",
        ),
    }
    for what, (applies, remedy) in refused.items():
        if applies:
            raise InputError(f"{what} is not counted in ε, so a private run refuses it: {remedy}.")


def check_shared_noise(clients: Transport) -> None:
    """Refuse a site that draws other random numbers than the server from the same seed.

    Noise that should be shared and is not would silently narrow the posterior.
    """
    if not clients.is_spread:
        return
    ours = shared_noise(clients.site)
    for index, theirs in enumerate(clients.collect(shared_noise)):
        if not torch.allclose(torch.tensor(theirs), torch.tensor(ours), atol=1e-4):
            raise InputError(
                f"Site {index + 1} draws other random numbers than the server from the same seed. "
                "Install the same fedlangevin, torch and NumPy at both."
            )


@task(
    FACTS,
    "A few random numbers, and nothing of its data",
    when="At each start",
    is_counted=False,
    when_private=True,
)
def shared_noise(site: Site) -> list[float]:
    like = torch.empty(1, 1, 2048, device=site.device)
    return Stream(0, "check", on_host=True).normal_like(1, like).flatten()[::256].tolist()


def check_masking(spec: RunSpec, sites: int) -> None:
    """Refuse at once what would need one site's own reply later."""
    if not spec.secure_aggregation:
        return
    if sites < LEAST_SITES:
        raise InputError(
            f"Secure aggregation needs at least three sites, and this run has {sites}. Add sites, "
            "or turn it off."
        )
    what = spec.sampler.unmaskable()
    if spec.warm_start.pools_data:
        what = "A warm start that pools the data"
    if spec.ensemble:
        what = "The ensemble"
    if what:
        raise InputError(
            f"{what} needs each site's own replies, which secure aggregation hides. Use the "
            "default sampler, or FALD with all sites in every round."
        )
