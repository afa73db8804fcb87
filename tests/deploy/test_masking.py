"""Secure aggregation: the same results, from replies that are uniformly random."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fedlangevin as fl
from fedlangevin.data.trees import mapped
from fedlangevin.deploy import shared_scale
from fedlangevin.deploy import transport as deployed
from fedlangevin.deploy.fixed_point import Masked, masked, unmasked
from fedlangevin.errors import ResumableError
from fedlangevin.federation import messages
from fedlangevin.federation.sums import Added
from fedlangevin.samplers.runtime.differences import compressed
from tests.deploy.in_memory import assert_same_draws, provisioned

pytest.importorskip("nvflare")

CPU, MASKED = torch.device("cpu"), "transport=deployed run.secure_aggregation=true"
FALD = "sampler=fald sampler.p_c=0.5 sampler.step_size=1e-3 warm_start=none run.checkpoint_every=20"


def no_mask(count):
    return np.zeros(count, np.int64)


@given(st.lists(st.floats(-1e25, 1e25), min_size=3, max_size=9))
def test_words_add_up_as_the_numbers_do(numbers):
    for wrap in (lambda n: torch.tensor([n], dtype=torch.float64), lambda n: Added([n])):
        found = unmasked([masked(wrap(n), False, len(numbers), no_mask) for n in numbers])
        found = found.values if isinstance(found, Added) else found
        assert abs(found[0] - math.fsum(numbers)) <= 1e-18 + 1e-15 * max(map(abs, numbers))


def test_what_is_not_finite_stays_so():
    rows = torch.tensor([[1, math.inf, math.nan, 1e99], [2, 1, math.inf, 0]], dtype=torch.float64)
    found = unmasked([masked(row, False, 2, no_mask) for row in rows])
    np.testing.assert_array_equal(found, [3, math.inf, math.nan, math.inf])
    assert unmasked([masked(row.float(), True, 2, no_mask) for row in rows]).isnan().all()


def listening(network):
    """Every masked share that crosses the wire, by site."""
    shares = {}

    def carry(site, request, agent):
        reply = agent.answer(request)
        own = shares.setdefault(site, [])
        mapped(lambda p: isinstance(p, Masked) and own.append(p), messages.decode(reply, CPU))
        return reply

    network.carry = carry
    return shares


def test_a_regression_is_the_unmasked_one_from_uniform_replies(hospitals, network):
    shares, formula = listening(network), "outcome ~ scale(age) + smoker + (1|site)"
    options = {"sites": "hospitals/*.csv", "iterations": 500}
    plain = fl.regress(formula, **options)
    hidden = fl.regress(formula, **options, transport="deployed", secure_aggregation=True)
    assert_same_draws(hidden, plain, 1e-6)
    words = np.concatenate([share.words for share in shares["site-1"]])
    assert stats.chisquare(np.bincount(words.view(np.uint8))).pvalue > 1e-6
    for entry in map(json.loads, network.kits["site-1"].sent_file.read_text().splitlines()):
        assert "shape" not in str(entry["sent"]) and "gram" not in str(entry["sent"])
    assert hidden.predict(pd.read_csv(hospitals[0]).dropna()[:2]).shape == (2, 2)
    with pytest.raises(fl.InputError, match="hides each site's own effects"):
        hidden.site_effects()


@pytest.mark.parametrize(
    "sampler",
    [FALD, *(f"sampler=kronecker_{name} sampler.bits=8 chains=2" for name in ("sghmc", "fald"))],
)
def test_a_network_s_chain_is_the_unmasked_one(sampler, arrays, network, command):
    command(arrays, sampler, "warm_start=none hydra.run.dir=one")
    command(arrays, sampler, MASKED, "warm_start=none hydra.run.dir=many")
    assert_same_draws("one", "many", 2e-4 if sampler == FALD else 0.03)
    assert json.loads(Path("many/run.json").read_text())["label_counts"] is None


@pytest.mark.parametrize("sites", [3, 20])
def test_rounded_vectors_add_up_in_few_bits_and_lose_nothing(sites):
    random, remainders, steps = np.random.default_rng(0), [None] * sites, None
    owed, sizes = torch.zeros(1, 1, 4000), torch.logspace(-3, 0, 4000)
    for growth in (1, 1, 30, *[1] * 9):
        masks = random.integers(-(2**40), 2**40, (sites, 9000))
        masks[0] -= masks.sum(0)
        shares = []
        for site, mask in enumerate(masks):
            message = compressed(growth * sizes * torch.randn(1, 1, 4000), 4)
            share, remainders[site] = shared_scale.share_of(
                message, remainders[site], steps, sites, lambda count, mask=mask: mask[:count]
            )
            shares.append(share)
            owed += message.values
        total, steps = shared_scale.total_of(shares, steps)
        owed -= total
    # The sudden growth was cut off, and has been sent since.
    torch.testing.assert_close(owed, sum(remainders), atol=1e-3, rtol=0)
    assert (owed / sizes).std() < 0.25 * sites**0.5
    assert len(messages.encode(share)) < 3 * len(messages.encode(message))


def test_a_table_and_an_automatic_step_work_from_sums(hospitals, network, command):
    line = "data=table data.file=hospitals/*.csv data.target=outcome model=mlp model.hidden=[3] "
    line += "sampler=fald sampler.p_c=0.5 warm_start.epochs=1 run.iterations=20 device=cpu"
    command(line, "hydra.run.dir=one")
    command(line, MASKED, "hydra.run.dir=many")
    one, many = fl.load_run("one"), fl.load_run("many")
    torch.testing.assert_close(*(run._stored.encode(hospitals[0]) for run in (one, many)))
    assert 0.5 < many.metrics["step_size"] / one.metrics["step_size"] < 1.01


def test_a_lost_site_resumes_with_fresh_masks(arrays, network, command, monkeypatch):
    command(arrays, FALD, "hydra.run.dir=one")
    shares = listening(network)
    carry = network.carry
    network.carry = lambda *a: None if len(shares.get("site-1", ())) > 24 else carry(*a)
    monkeypatch.setattr(deployed, "_SILENCE", 0.2)
    assert "does not answer" in command(arrays, FALD, MASKED, "hydra.run.dir=many", status=1)
    network.carry = carry
    command("resume=many")
    assert_same_draws("one", "many")
    assert fl.load_run("many").metrics["repeated_rounds"] > 0
    # The numbers are below 2⁴⁰, so words under one mask would share their upper bits.
    tops = [tuple(share.words[:3] >> 44) for share in shares["site-1"] if share.kind == "vector"]
    assert len(set(tops)) == len(tops) > fl.load_run("many").metrics["rounds"]


def forged(offers):
    return [offers[0], offers[1] | {"key": "09" * 32}, offers[2]]


def of_the_server(offers):
    certificate = (provisioned().path("localhost") / "startup/server.crt").read_text()
    return [offers[0], offers[1] | {"certificate": certificate}, offers[2]]


@pytest.mark.parametrize("swap", [forged, of_the_server, lambda o: [o[0], o[2], o[1]]])
def test_a_swapped_key_is_refused(swap, arrays, network, command):
    def carry(site, request, agent):
        asked = messages.decode(request, CPU)
        if site == "site-1" and asked.get("order", [""])[0] == "accept_keys":
            request = messages.encode(asked | {"order": ("accept_keys", swap(asked["order"][1]))})
        return agent.answer(request)

    network.carry = carry
    assert "key of 'site-2' is not signed" in command(arrays, FALD, MASKED, status=2)


def test_sites_that_are_told_different_things_give_no_sum(arrays, network, command):
    def carry(site, request, agent):
        asked = messages.decode(request, CPU)
        if site == "site-1" and asked.get("order", [""])[0] == "client_position":
            request = messages.encode(asked | {"pending": asked["pending"] + asked["pending"][-1:]})
        return agent.answer(request)

    network.carry = carry
    assert "masks do not cancel" in command(arrays, FALD, MASKED, status=1)


def test_an_order_that_comes_with_the_keys_counts_too(hospitals, network):
    def carry(site, request, agent):
        asked = messages.decode(request, CPU)
        if site == "site-1" and asked.get("order", [""])[0] == "accept_keys":
            request = messages.encode(asked | {"aside": "anything"})
        return agent.answer(request)

    network.carry = carry
    with pytest.raises(ResumableError, match="masks do not cancel"):
        fl.regress("outcome ~ age", hospitals, transport="deployed", secure_aggregation=True)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("sampler=fed_sghmc", "own tuning"),
        ("sampler=fald sampler.participation=0.7", "participation"),
        ("sampler=sgld", "pools the data"),
        ("run.secure_aggregation=false policy.secure_aggregation=required", "(secure_aggregation)"),
    ],
)
def test_what_needs_one_site_s_reply_is_refused(override, cause, arrays, command):
    assert cause in command(arrays, "run.secure_aggregation=true", override, status=2)


def test_two_sites_and_a_site_s_own_term_are_refused(hospitals):
    with pytest.raises(fl.InputError, match="at least three sites"):
        fl.regress("outcome ~ age", hospitals[:2], secure_aggregation=True)
    with pytest.raises(fl.InputError, match="one site's own sum"):
        fl.regress("outcome ~ age:site", hospitals, secure_aggregation=True)
