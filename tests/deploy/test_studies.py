"""Survival, slopes, ordered outcomes and splines at joined sites, with and without masks."""

import numpy as np
import pandas as pd
import pytest
import torch

import fedlangevin as fl
from fedlangevin.federation import messages
from fedlangevin.regression.hazards import _joined
from tests.deploy.in_memory import assert_same_draws
from tests.regression.studies import by_site, trial

TRIAL = trial(240, 3)
COX = "Surv(time, event) ~ treated + ns(age, 2) + strata(site, sex)"


@pytest.fixture
def files(network):
    network.are_joined = True
    for name, rows in by_site(TRIAL).items():
        rows.to_csv(f"{name}.csv", index=False)
    return "centre*.csv"


@pytest.mark.parametrize(
    ("formula", "family", "reading"),
    [
        (COX, None, "hazard_check"),
        ("Surv(time, event) ~ treated + (1|site)", None, "survival"),
        ("grade ~ treated + cut(age, c(0, 55, 65, Inf))", "ordinal", "marginal_effects"),
        ("measure ~ poly(age, 2) + (treated|site) + (1|site:patient)", None, "new_site"),
    ],
)
@pytest.mark.slow
def test_masked_sites_give_what_each_site_s_own_replies_do(formula, family, reading, files):
    pytest.importorskip("nvflare")
    options = {"transport": "deployed", "iterations": 100}
    masked, plain = (
        fl.regress(formula, files, family, secure_aggregation=s, **options) for s in (True, False)
    )
    assert_same_draws(plain, masked, 1e-5)
    pd.testing.assert_frame_equal(getattr(plain, reading)(), getattr(masked, reading)(), atol=1e-4)
    assert masked.characteristics().equals(plain.characteristics()[["all sites"]])


def test_a_deployed_study_is_that_of_one_process(files, network):
    network.are_joined = False
    one, many = (fl.regress(COX, files, transport=t, iterations=100) for t in ("auto", "deployed"))
    assert_same_draws(one, many, 1e-6)
    asked = {"site": "centre 1", "sex": ["f", "m"]}
    pd.testing.assert_frame_equal(one.survival(asked), many.survival(asked), atol=1e-5)


def test_no_patient_s_time_or_name_leaves_a_site(files, network):
    answers = {}

    def carry(site, request, agent):
        reply, (order, *_) = (
            agent.answer(request),
            messages.decode(request, "cpu").get("order", [""]),
        )
        answers.setdefault(order, []).append(reply)
        return reply

    network.carry = carry
    fit = fl.regress(COX, files, transport="deployed", iterations=100)
    wire = b"".join(reply for replies in answers.values() for reply in replies)
    assert not [
        t for t in TRIAL.time if np.float64(t).tobytes() in wire or f"{t:.9f}"[:-1].encode() in wire
    ]
    for reply in answers["count_for_knots"]:
        counts = messages.decode(reply, "cpu")["answer"].values()
        rises = [np.diff(one.values, prepend=0) for one in counts if one.values.dtype.kind == "i"]
        assert rises and not np.isin(np.concatenate(rises), (1, 2)).any()
    exact = fl.regress(COX, files, iterations=100).survival(times=[10, 20])
    np.testing.assert_allclose(
        fit.survival(times=[10, 20])["survival"], exact["survival"], atol=0.04
    )


def test_intervals_are_joined_until_none_has_few_events():
    table = torch.tensor([[1.0, 8], [3, 6], [0, 4], [3, 3], [1, 2], [1, 1]]).double()
    widths = torch.tensor([1.0, 1, 1, 2, 1, 1]).double()
    joined = _joined(table, np.array([1, 3, 0, 3, 1]), widths, least=3)
    assert joined[:, 0].tolist() == [2, 2, 1, 2, 1, 0] and joined[:, 1].sum() == 23


def test_a_marginal_effect_that_would_single_out_a_row_is_withheld():
    """Had all been treated, the term would change in one row."""
    is_chosen = TRIAL.index == TRIAL.query("treated == 0 and age < 60").index[0]
    table = TRIAL.assign(marker=(is_chosen | (TRIAL.age > 65)) * 1)
    formula = "measure ~ I((treated == 1 & marker == 1 | age > 60) * time)"
    found = fl.regress(formula, table, policy=fl.SitePolicy(), iterations=50).marginal_effects()
    assert found["feature"][found["mean"].isna()].tolist() == ["treated"]
