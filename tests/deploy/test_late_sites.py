"""Going on without a late site, on a link that the test controls."""

import json
from pathlib import Path

import pytest

import fedlangevin as fl
from fedlangevin.deploy import transport as deployed
from fedlangevin.federation import messages
from fedlangevin.samplers.runtime.plan import Plan
from tests.deploy.in_memory import assert_same_draws

LATE = "transport=deployed run.deadline=1 hydra.run.dir=many"
FALD = "sampler=fald sampler.tau=1 sampler.p_c=1 sampler.step_size=1e-3 warm_start=none"


def keep_away(network, task, first, last, sites=("site-2",)):
    """Lose the sites' replies from site-1's `first` request for this task until its `last`."""
    rounds = set()

    def carry(site, request, agent):
        asked = messages.decode(request, "cpu")
        if site == "site-1" and asked.get("order", [""])[0] == task:
            rounds.add(asked["round"])
        reply = agent.answer(request)
        return None if site in sites and first <= len(rounds) <= last else reply

    network.carry = carry


def missed_in(folder):
    return json.loads(Path(folder, "run.json").read_text())["missed_rounds"]


@pytest.mark.parametrize(
    ("sampler", "rounds"),
    [
        # In a longer absence the site skips the steps that feed a simulated client's momentum.
        ("sampler=kronecker_fald sampler.p_c=0.5 sampler.bits=32 chains=1", 1),
        ("sampler=scaffold sampler.step_size=0.05 sampler.local_steps=2", 4),
        ("sampler=fedavg sampler.step_size=0.05 sampler.local_steps=2", 4),
    ],
)
def test_a_late_site_is_a_simulated_absence(sampler, rounds, arrays, network, command, monkeypatch):
    keep_away(network, "client_reply", 11, 10 + rounds)
    said = command(arrays, sampler, "warm_start=none", LATE)
    assert f"Site 'client_1' missed {rounds} of" in said and list(missed_in("many")) == ["client_1"]

    def present(plan, k):
        return [0, 2] if 10 <= k // 2 < 10 + rounds else None

    monkeypatch.setattr(Plan, "present", present)
    command(arrays, sampler, "warm_start=none hydra.run.dir=one")
    assert_same_draws("one", "many", 1e-3)


@pytest.mark.parametrize(
    ("sampler", "task"),
    [(FALD, "client_position"), ("sampler=kronecker_sghmc warm_start=none", "client_gradient")],
)
def test_a_late_site_rejoins_and_the_run_says_what_it_missed(
    sampler, task, arrays, network, command
):
    keep_away(network, task, 21, 25)
    said = command(arrays, sampler, LATE)
    assert "is back" in said and len(missed_in("many")["client_1"]) == 5
    assert fl.load_run("many").metrics["accuracy"] > 0.7


def test_a_run_ends_although_a_site_never_returns(arrays, network, command):
    keep_away(network, "client_position", 61, 1000)
    command(arrays, FALD, LATE)
    assert missed_in("many") == {"client_1": list(range(61, 81))}


@pytest.mark.parametrize("more", ["run.quorum=3", "run.secure_aggregation=true"])
def test_a_run_that_needs_the_site_waits_and_names_it(more, arrays, network, command, monkeypatch):
    pytest.importorskip("nvflare")
    monkeypatch.setattr(deployed, "_SILENCE", 0.5)
    monkeypatch.setattr(deployed, "_SECONDS_UNTIL_TOLD", 0.1)
    keep_away(network, "client_position", 11, 1000)
    said = command(arrays, FALD, LATE, more, "run.peer_timeout=2", status=1)
    assert "Site 'client_1' has not answered yet" in said and "is late" not in said


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{FALD} run.quorum=2", "add run.deadline"),
        (f"{FALD} run.deadline=1 run.quorum=4", "more than the 3 sites"),
        ("sampler=vr_fald_star run.deadline=1", "would be biased"),
    ],
)
def test_a_deadline_that_cannot_work_is_refused(line, cause, arrays, network, command):
    assert cause in command(arrays, line, "transport=deployed", status=2)
