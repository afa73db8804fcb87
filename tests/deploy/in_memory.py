"""The server and the sites of a deployed run in this process, with function calls as the link."""

import functools
import shutil
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import torch

from fedlangevin import errors, load_run
from fedlangevin.deploy import jobs
from fedlangevin.deploy.agent import Agent
from fedlangevin.deploy.federation import Federation
from fedlangevin.deploy.kits import Kit
from fedlangevin.deploy.server import serve
from fedlangevin.federation import messages


@functools.cache
def provisioned():
    """Real certificates, which take a second to make."""
    return Federation(Path(mkdtemp(dir=".")).absolute(), [f"site-{n}" for n in range(1, 6)])


class InMemory:
    """Stands in for `run_locally`. `carry(site, request, agent)` is the network."""

    def __init__(self):
        self.kits, self.bytes, self.are_joined = {}, 0, False
        self.carry = lambda site, request, agent: agent.answer(request)

    def __call__(self, spec, folder):
        trusted = jobs.imports_of(spec)
        for rank, (site, file) in enumerate(
            zip(spec.sites, spec.target.files.values(), strict=True)
        ):
            (home := Path(mkdtemp(dir="."))).joinpath("local").mkdir()
            given = {"data": file, "trusted": trusted, "storage": folder.storage_of(rank)}
            given["is_local"] = not self.are_joined
            if spec.secure_aggregation:
                shutil.copytree(provisioned().path(site) / "startup", home / "startup")
            self.kits[site] = replace(self.kits.get(site, Kit(home)), **given)
        self.agents = {site: Agent(self.kits[site], "analyst") for site in spec.sites}
        own = {name: str(file) for name, file in getattr(spec.target, "server_files", {}).items()}
        server = Kit(Path(), trusted=trusted, origin=spec.origin, **own)
        content = jobs.to_bytes(replace(spec, origin={}))
        if outcome := serve(content, server, folder.path, self._link):
            raise getattr(errors, outcome["error"], errors.InputError)(outcome["message"])

    def _link(self, requests):
        in_order = sorted(requests.items())
        replies = {site: self.carry(site, r, self.agents[site]) for site, r in in_order}
        replies = {site: reply for site, reply in replies.items() if reply is not None}
        self.bytes += sum(map(len, [*requests.values(), *replies.values()]))
        return replies


def write_arrays(root="sites", sizes=(12, 20, 31)):
    Path(root).mkdir()
    for index, size in enumerate([*sizes, 40]):
        random = np.random.default_rng(index)
        y = random.integers(3, size=size)
        x = (random.standard_normal((size, 4)) + 2 * np.eye(3, 4)[y]).astype(np.float32)
        np.savez(Path(root, f"client_{index}" if index < len(sizes) else "test"), x=x, y=y)
    return f"data=sites data.root={root} partition.clients={len(sizes)} device=cpu"


def assert_same_draws(one, other, tolerance=2e-4):
    first, second = (
        load_run(run).samples() if isinstance(run, str) else run.samples() for run in (one, other)
    )
    assert first.shape[1] == 1 or first.std(1).min() > 0
    torch.testing.assert_close(first, second, atol=tolerance, rtol=0)


def answers_on(network):
    """Return a dictionary that fills with each site's answers to each task."""
    answers = defaultdict(lambda: defaultdict(list))

    def carry(site, request, agent):
        reply, order = agent.answer(request), messages.decode(request, "cpu").get("order", [""])
        answers[site][order[0]].append(messages.decode(reply, "cpu").get("answer"))
        return reply

    network.carry = carry
    return answers
