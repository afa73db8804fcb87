"""No result, and no difference of two results, is one patient's value."""

import itertools
import json
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import load_file

import fedlangevin as fl
from fedlangevin.federation.answered import AnsweredSets
from fedlangevin.regression.knots import _group_means
from tests.regression.studies import by_site, trial

TRIAL, POLICY = trial(240, 3).drop(columns="patient"), fl.SitePolicy(least_cell=5)
ROWS = 60


def record_of(formula, sites, **options):
    folder = Path(mkdtemp(dir="."), "run")
    fl.regress(formula, sites, iterations=20, folder=folder, **{"policy": POLICY} | options)
    return json.loads((folder / "run.json").read_text()), folder


@given(st.lists(st.sets(st.integers(0, ROWS - 1), max_size=7), max_size=6), st.integers(1, 3))
def test_any_two_answered_sets_are_equal_or_far_apart(left_out, visits):
    keys, sets = np.arange(ROWS, dtype=np.uint64), AnsweredSets(Path(mkdtemp(dir=".")))
    people, answered = keys // visits, [np.ones(ROWS, bool)]
    wanted = [~np.isin(keys, list(rows)) for rows in left_out]
    for rows in wanted:
        answered.append(sets.settle(keys, people, rows, 4))
        assert not (answered[-1] & ~rows).any()
    for one, other in itertools.combinations(answered, 2):
        assert len(set(people[one != other])) not in (1, 2, 3)
    again = [sets.settle(keys[::-1], people[::-1], rows[::-1], 4)[::-1] for rows in wanted]
    assert all(map(np.array_equal, again, answered[1:]))


def test_a_column_with_one_gap_costs_a_few_more_people_and_says_so(caplog):
    sites = by_site(TRIAL.assign(measure=TRIAL.measure.mask(TRIAL.index == 7)))
    assert record_of("event ~ age + measure", sites)[0]["rows"] == len(TRIAL) - 5
    assert "A few more people are left out" in caplog.text
    assert record_of("event ~ age + measure", sites, policy=None)[0]["rows"] == len(TRIAL) - 1


def test_a_joined_site_remembers_the_rows_of_earlier_jobs(network):
    """Each job leaves out enough people, but the second leaves out one more than the first."""
    network.are_joined = True
    for name, rows in by_site(TRIAL).items():
        place = np.arange(len(rows))
        rows.assign(first=rows.measure.mask(place < 6), second=rows.measure.mask(place < 7)).to_csv(
            f"{name}.csv", index=False
        )
    one, other, repeated = (
        record_of(f"event ~ age + {column}", "centre*.csv", transport="deployed", policy=None)[0]
        for column in ("first", "second", "first")
    )
    assert (one["rows"], other["rows"], repeated["rows"]) == (240 - 3 * 6, 240 - 3 * 9, one["rows"])


def test_a_tiny_held_out_share_is_nobody_or_several(network, hospitals, command):
    network.are_joined = True
    line = "data=table data.file=hospitals/*.csv data.target=outcome model=logistic sampler=fald "
    line += "sampler.p_c=0.5 sampler.step_size=1e-3 warm_start=none run.iterations=10 device=cpu "
    line += "transport=deployed data.validation_fraction=0"
    sizes = []
    for share in (0, 0.012):
        command(line, f"data.test_fraction={share} hydra.run.dir=run{share}")
        sizes.append(json.loads(Path(f"run{share}/run.json").read_text())["client_sizes"])
    held_out = np.subtract(*sizes)
    assert held_out.any() and not np.isin(held_out, (1, 2)).any()


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 9)), min_size=1, max_size=40))
def test_a_count_for_knots_rises_by_several_people_at_once(rows):
    values, people = np.array(rows).T
    means = _group_means(values.astype(float), people, 3)
    assert len(means) == len(values) * (len(set(people)) >= 3)
    owners = people[np.argsort(values, kind="stable")][: len(means)]
    assert all(len(set(owners[means == mean])) >= 3 for mean in set(means))
    assert not len(means) or means.sum() == pytest.approx(values.sum())


def test_no_knot_is_the_oldest_patient_s_age():
    sites = by_site(TRIAL.assign(age=TRIAL.age.clip(upper=80).mask(TRIAL.index == 4, 99)))
    knots = record_of("measure ~ ns(age, 3)", sites)[0]["design"]["knots"]
    assert 70 < max(map(max, knots.values())) < 90


@pytest.mark.parametrize("is_masked", [False, True])
def test_cox_s_stored_tables_cannot_be_split_by_the_rows_values(is_masked):
    formula = "Surv(time, event) ~ age + treated + strata(site, sex)"
    folder = record_of(formula, by_site(TRIAL), secure_aggregation=is_masked)[1]
    tables = load_file(folder / "summaries.safetensors")["baselines"]
    assert tables[..., 0].sum() > 50 and not np.ptp(tables[..., 1:], axis=-1).any()


def test_an_interaction_s_smallest_cell_counts():
    """Each level has many people, and only those with neither are four."""
    sites = by_site(TRIAL.assign(smoker=np.arange(240) % 2))
    first = next(iter(sites.values()))
    first["smoker"] = 1
    first.loc[
        first.index[first.treated == 0][:4].union(first.index[first.treated == 1][:15]), "smoker"
    ] = 0
    assert record_of("measure ~ treated + smoker", sites)[0]["rows"] == 240
    with pytest.raises(fl.InputError, match="together pick out fewer than 5 people"):
        record_of("measure ~ treated*smoker", sites)
