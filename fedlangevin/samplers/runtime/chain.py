"""A sampler at work: its server's side here, and its clients' side behind a transport."""

import copy
import math
import os
import secrets
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from torch import Tensor

from fedlangevin.errors import DisagreementError
from fedlangevin.federation.policy import PolicyError
from fedlangevin.federation.tasks import FACTS, Site, task
from fedlangevin.federation.transport import Traffic, Transport
from fedlangevin.records import pack, split, unpack
from fedlangevin.samplers.adaptation.curvature import largest_curvature
from fedlangevin.samplers.runtime import state as states
from fedlangevin.samplers.runtime.base import Sampler
from fedlangevin.samplers.runtime.federated import FederatedSampler, LocalChains
from fedlangevin.samplers.runtime.plan import Plan
from fedlangevin.samplers.runtime.stepwise import Stepwise, is_stepwise

KEPT_AT_SITES = "kept_at_sites"
_KEPT_STATES = 4
"""How many states a site keeps: the server may go back a checkpoint, or miss the newest."""


class Chain:
    """All the chains of a run, which advance together."""

    def __init__(self, sampler: Sampler, transport: Transport, plan: Plan) -> None:
        self.transport = transport
        self.clients = transport.pooled() if sampler.pools_data else transport
        plan = replace(plan, is_spread=self.clients.is_spread)
        if sampler.pools_data:
            plan = replace(plan, sizes=(sum(plan.sizes),))
        self.sampler, self.plan, self.length = replace(sampler), plan, plan.length
        self.sampler.bind(plan)
        if is_stepwise(sampler):
            self.sampler.potential = self.clients.site.potential
        self.iteration, self.traffic = 0, Traffic()

    def stable_step_size(self, x: Tensor) -> float:
        size = getattr(self.sampler, "batch_size", None) or max(self.plan.sizes)
        self.sampler._curvature = lambda at: largest_curvature(self.clients, self.plan, at, size)
        return self.sampler.stable_step_size(self._whitened(x))

    def start(self, x: Tensor, h: float) -> None:
        """Start the chains at x, `[chains, 1, d]`, with step h, ready to prepare or restore."""
        x = self._whitened(x)
        self.plan, self._first_x = replace(self.plan, h=h), x
        self.sampler.bind(self.plan)
        algorithm = self.sampler
        if is_stepwise(algorithm):
            algorithm = Stepwise(sampler=algorithm)
            algorithm.clients = self.clients
        assert isinstance(algorithm, FederatedSampler)
        self.algorithm: FederatedSampler = algorithm
        algorithm.bind(self.plan)
        self.state = algorithm.server_start(x.clone())
        self.clients.chains, self.clients.may_diverge = self.plan.chains, False
        self.clients.tell(start_clients, algorithm, self.plan, x)

    def prepare(self) -> None:
        with self.clients.charging(self.traffic):
            self.algorithm.server_prepare(self.state, self.clients, self._first_x.clone())

    def advance(self, limit: int) -> Tensor | None:
        """Run to the next iteration that needs the server, or to `limit`.

        Return the server's point if the last iteration is a round, and otherwise None.
        """
        algorithm, first = self.algorithm, self.iteration
        self.iteration = (
            next(filter(algorithm.needs_server, range(first, limit - 1)), limit - 1) + 1
        )
        self.clients.may_diverge = algorithm.tunes_itself and first <= self.length.burn_in
        with self.clients.charging(self.traffic):
            point = algorithm.server_update(self.state, self.clients, range(first, self.iteration))
        return (
            point if point is None or self.plan.whitening is None else self.plan.whitening.x(point)
        )

    def _whitened(self, x: Tensor) -> Tensor:
        return x if self.plan.whitening is None else self.plan.whitening.z(x)

    @property
    def is_one_block(self) -> bool:
        return self.clients.is_one_block

    @property
    def statistics(self) -> Tensor:
        """The normalisation statistics: the frozen ones, unless the algorithm estimates its own."""
        return getattr(self.state, "statistics", self.plan.statistics)

    @property
    def logit_scale(self) -> float:
        return self.algorithm.logit_scale_of(self.state)

    def position(self) -> Tensor:
        """Return the moving points, also between rounds. All clients must be in one block."""
        at_server = getattr(self.state, "x", getattr(self.state, "centre", self._first_x))
        return getattr(self.clients.site.state, "x", at_server)

    def passes_so_far(self) -> float:
        """Return how often a chain has gone through the data, as if the run ended here."""
        if not self.iteration:
            return 0.0
        so_far = copy.copy(self.sampler)
        so_far.length = replace(self.length, iterations=self.iteration)
        return so_far.passes()

    def curves(self) -> dict[str, float]:
        curves = self.algorithm.curves(self.state, self.iteration - 1)
        if not self.sampler.has_client_state or self.clients.site.is_masked:
            return curves
        losses, drifts = zip(*self.clients.collect(report_progress), strict=True)
        if None not in losses:
            curves["loss"] = sum(losses) / sum(self.plan.sizes)
        if None not in drifts:
            curves["drift"] = math.sqrt(sum(drifts) / self.plan.clients)
        return curves

    def results(self) -> dict[str, float]:
        return (
            {"step_size": self.plan.h} | self.algorithm.results(self.state) | self.traffic.counts()
        )

    def save(self) -> states.Saved:
        """Return a checkpoint. Deployed sites keep their own part, under a name that it holds."""
        tensors, plain = states.save(states.fields_of(self.state))
        numbers = {"iteration": self.iteration, "h": self.plan.h, "counts": self.traffic.counts()}
        name = secrets.token_hex(8)
        saved = self.clients.collect(save_clients, name) if self.sampler.has_client_state else []
        if None in saved:
            return tensors, numbers | {"state": plain, KEPT_AT_SITES: name}
        return with_clients((tensors, numbers | {"state": plain}), saved, self.clients.side_by_side)

    def restore(self, x: Tensor, tensors: states.Tensors, numbers: dict[str, Any]) -> None:
        """Go on from a checkpoint of the chain that began at x."""
        device = self.plan.statistics.device
        self.start(x, numbers["h"])
        # A checkpoint without "state" holds only tensors and the optimizer's learning rate.
        rate = {"optimizer": split([{"lr": numbers["lr"]}], {}, "")} if "lr" in numbers else {}
        saved = tensors, numbers.get("state", rate)
        states.restore(self.state, saved, set(states.fields_of(self.state)), range(1), 1, device)
        kept = numbers.get(KEPT_AT_SITES)
        self.clients.tell(restore_clients, kept or saved)
        self.iteration, self.traffic = numbers["iteration"], Traffic(**numbers["counts"])


@task(when_private=True)
def start_clients(site: Site, sampler: FederatedSampler, plan: Plan, x: Tensor) -> None:
    if site.is_private and not sampler.is_private:
        raise DisagreementError("it has joined for a private sampler only.")
    site.potential = site.potential.given(plan.prior, plan.statistics)
    site.sampled, site.sampler = plan.sampled(site.potential), replace(sampler)
    privacy = site.privacy and site.privacy.for_new_sampler()
    own = replace(plan, block=site.potential.local, privacy=privacy, least_cell=site.least_cell)
    site.sampler.bind(own)
    size = getattr(site.sampler, "batch_size", None)
    if (
        site.policy
        and isinstance(size, int)
        and site.policy.is_few(size)
        and not sampler.is_private
    ):
        raise PolicyError("least_cell", f"a batch of {size} tells of single rows. Raise it.")
    if isinstance(site.sampler, Stepwise):
        site.state = site.sampler.start_on(site, x)
    else:
        site.state = site.sampler.client_start(site.sampled, x.clone())


@task(
    FACTS,
    "A batch's loss, and the distance to the mean",
    when="Each point of the curves",
    is_counted=False,
    when_private=True,
    when_masked=False,
)
def report_progress(site: Site) -> list[float | None]:
    """Return the block's loss and its squared drift, each as a mean over chains."""
    loss = _sampler_of(site).latest_loss(site.state)
    drift = getattr(site.state, "squared_drift", None)
    size = getattr(site.sampler, "batch_size", None)
    loss = None if isinstance(size, int) and site.withholds(size) else loss
    if drift is not None:
        cast(LocalChains, site.state).squared_drift = None
    return [v if v is None else float(v.sum()) / len(v) for v in (loss, drift)]


def _sampler_of(site: Site) -> FederatedSampler:
    assert isinstance(site.sampler, FederatedSampler)
    return site.sampler


def with_clients(
    server: states.Saved, by_site: list[Any], side_by_side: Callable[..., Tensor]
) -> states.Saved:
    """Join the server's part and each site's reply to `save_clients` into one checkpoint."""
    (tensors, numbers), numbers_of_sites = server, by_site[0][1] if by_site else {}
    if len(by_site) > 1:
        tensors |= states.merge([s[0] for s in by_site], [s[2] for s in by_site], side_by_side)
    elif by_site:
        tensors |= by_site[0][0]
    return tensors, numbers | {"state": numbers["state"] | numbers_of_sites}


@task(FACTS, "Only that it is saved", when="Each checkpoint", is_counted=False, when_private=True)
def save_clients(site: Site, key: str) -> tuple[states.Tensors, dict[str, Any], int] | None:
    tensors, plain = states.save(_sampler_of(site).stored(site.state))
    for name, value in tensors.items():
        if name == "x" or name.startswith("optimizer."):
            tensors[name] = states.compact(value)
    if site.storage is None:
        return tensors, plain, len(site.potential.local)
    site.storage.mkdir(parents=True, exist_ok=True)
    with _state_file(site, key).open("wb") as file:
        file.write(pack(tensors, plain))
        os.fsync(file.fileno())
    for older in sorted(site.storage.iterdir(), key=os.path.getmtime)[:-_KEPT_STATES]:
        older.unlink()
    return None


def _state_file(site: Site, key: str) -> Path:
    assert site.storage is not None
    return site.storage / f"{int(key, 16):016x}.safetensors"


@task(when_private=True)
def restore_clients(site: Site, saved: states.Saved | str) -> None:
    """Restore the clients from a saved state, or from the key under which this site kept one."""
    if isinstance(saved, str):
        if not (file := _state_file(site, saved)).exists():
            raise DisagreementError(
                "its part of the checkpoint is gone. Delete the run's checkpoint files and "
                "resume it: the same draws are made again."
            )
        saved = unpack(file.read_bytes())
    names = set(_sampler_of(site).stored(site.state))
    if isinstance(site.sampler, Stepwise):  # It may have made attributes since its setup.
        names |= {name for name in (*saved[0], *saved[1]) if name.isidentifier()} - {"statistics"}
    potential = site.potential
    states.restore(site.state, saved, names, potential.local, potential.clients, potential.device)
