"""A policy's limits count people, however many rows each has. Every patient here is invented."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import fedlangevin as fl
from fedlangevin.federation.policy import read_policy
from tests.deploy.in_memory import answers_on, write_arrays

PEOPLE, VISITS = 24, 7


def clinic(seed, person="who"):
    """Return a table of visits, in which only the first person of clinic 0 has gout."""
    random, each = np.random.default_rng(seed), np.arange(PEOPLE).repeat(VISITS)
    illness = np.where(np.arange(PEOPLE) % 2, "asthma", "eczema").astype(object)
    illness[0] = "eczema" if seed else "gout"
    return pd.DataFrame(
        {
            person: 5000 + 100 * seed + each,
            "height": random.permutation(np.arange(150, 150 + PEOPLE))[each],
            "illness": illness[each],
            "week": np.tile(np.arange(VISITS), PEOPLE),
            "pulse": random.normal(70, 8, len(each)).round(1),
        }
    )


def fit(formula, person="who", policy=None, change=lambda table: table, **options):
    sites = {f"clinic {seed}": change(clinic(seed, person)) for seed in range(2)}
    policy = fl.SitePolicy(**policy or {})
    return fl.regress(formula, sites, iterations=20, policy=policy, **options)


@pytest.mark.parametrize(
    ("formula", "person", "policy"),
    [
        ("pulse ~ illness", "who", {"person": "who"}),
        ("pulse ~ illness + (1|who)", "who", {}),
        ("pulse ~ illness", "Patient ID", {}),
        ("pulse ~ illness", "usubjid", {}),
        ("pulse ~ I((height == 150) * week)", "who", {"person": "who"}),
    ],
)
def test_one_person_s_visits_are_no_cell(formula, person, policy):
    with pytest.raises(fl.InputError, match="fewer than 3 people"):
        fit(formula, person, policy)


def test_a_steward_can_say_that_all_rows_are_different_people():
    found = fit("pulse ~ illness", "subject", {"person": "none"}).coefficients()
    assert "illness[gout]" in found.to_string()


def test_a_person_column_that_is_not_there_is_refused():
    with pytest.raises(fl.InputError, match="no column 'whom'"):
        fit("pulse ~ week", policy={"person": "whom"})


def test_many_visits_of_few_people_make_no_site():
    with pytest.raises(fl.InputError, match="fewer than 10 people"):
        fit("pulse ~ week", "mrn", change=lambda table: table.head(9 * VISITS))


def test_names_under_any_heading_are_no_levels():
    def named(table):
        return table.assign(called="Made Up " + table.who.astype(str)).drop(columns="who")

    fit("pulse ~ . - illness", change=named, folder="run")
    assert "made up" not in Path("run/run.json").read_text().lower()
    with pytest.raises(fl.InputError, match="called") as refusal:
        fit("pulse ~ called", change=named)
    assert "Made Up" not in str(refusal.value)


@pytest.mark.parametrize("rule", ["least_cell:", "most_epsilon: ", "columns:", "person:  # later"])
def test_a_blank_rule_lifts_no_limit(rule):
    Path("policy.yaml").write_text(f"least_rows: 12\n{rule}\n")
    with pytest.raises(fl.InputError, match=f"leaves {rule.split(':')[0]} blank"):
        read_policy(Path("policy.yaml"))


def arrays_with(change, shape=(4,)):
    line, random = write_arrays(sizes=(40, 40)), np.random.default_rng(0)
    for name in ("client_0", "client_1", "test"):
        named = {"x": random.normal(size=(40, *shape)).astype("f"), "y": np.arange(40) % 2}
        np.savez(f"sites/{name}", **(change(named) if name == "client_0" else named))
    return line + " model=mlp model.hidden=[3] run.iterations=12 transport=deployed"


def in_one_row(named):
    named["x"].reshape(40, -1)[:, 2] = 71.25 * (np.arange(40) == 5)
    return named


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (in_one_row, "rests on fewer than 3 people"),
        (lambda named: named | {"y": (np.arange(40) == 3) * 1}, "the target"),
        (lambda named: named | {"patient_id": np.arange(40) // 5}, "fewer than 10 people"),
    ],
)
def test_a_site_of_arrays_has_a_table_s_limits(change, cause, network, command):
    network.are_joined = True
    assert cause in command(arrays_with(change), status=2)


def test_a_pixel_of_one_person_is_not_sent_and_bars_no_run(network, command):
    network.are_joined, answers = True, answers_on(network)
    assert "set to their usual value" in command(arrays_with(in_one_row, (1, 3, 3)))
    sent = [a for a in answers["site-1"]["input_moments"] if isinstance(a, torch.Tensor)]
    assert sent and not any(torch.isclose(a.float(), torch.tensor(71.25)).any() for a in sent)
