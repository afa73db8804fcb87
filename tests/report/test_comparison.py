"""A sweep of methods, budgets and splits, as a paper would have it."""

from itertools import product

import pytest

from fedlangevin.report import comparison
from fedlangevin.report.curves import curves
from fedlangevin.report.groups import RunSummary, grouped

SPLITS = ({"name": "label_skew", "share": 0.8}, {"name": "labels", "labels": 2})
METHODS = (("local", 1), ("fedavg", 1), ("fedavg", 4), ("fald", 2), ("vr_fald_star", 2))


def run_of(sampler, chains, budget, split, seed, **given):
    spent = 2 if sampler == "local" else budget - seed
    nll = 1 / budget + seed / 10
    length = {"rounds": budget, "iterations": 20 * budget + seed, "burn_in": budget + seed} | given
    config = {"seed": seed, "chains": chains, "sampler": {"name": sampler}, "run": length}
    is_warm = "fald" in sampler
    config |= {"partition": split, "warm_start": {"name": "federated" if is_warm else "none"}}
    metrics = {"nll": nll, "rounds": spent - 2, "total_rounds": spent, "total_bytes": 1e6 * spent}
    if is_warm:
        metrics |= {"warm_start_nll": len(sampler), "warm_start_rounds": budget // len(sampler)}
    history = [{"cost/rounds": 0, "test/nll": 2.3}, {"cost/rounds": spent, "test/nll": nll}]
    record = {"config": config, "status": "finished", "trains_itself": not is_warm}
    return RunSummary("run", record, metrics, history)


@pytest.fixture
def groups():
    jobs = product(METHODS, (50, 200), SPLITS, (0, 1))
    return grouped([run_of(*method, *others) for method, *others in jobs])


def test_what_a_budget_planned_does_not_split_the_seeds(groups):
    assert [len(group.runs) for group in groups] == [2] * 20


def test_a_length_that_was_swept_under_a_budget_is_not_taken_for_a_seed():
    runs = [run_of("fald", 2, 50, SPLITS[0], 0, burn_in=burn_in) for burn_in in (10, 20)]
    assert [group.label for group in grouped(runs)] == ["FALD, burn_in=10", "FALD, burn_in=20"]


def test_each_problem_has_a_panel_and_the_legend_names_only_what_differs(groups):
    figure = curves(groups, ["test/nll"], "cost/rounds")
    assert [" ".join(axes.get_title().split()) for axes in figure.axes] == [
        "partition=label_skew, partition.share=0.8",
        "partition=labels, partition.labels=2",
    ]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "Local only",
        "FedAvg, chains=1",
        "FedAvg, chains=4",
        "FALD",
        "VR-FALD*",
        "with a smaller budget",
    ]
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert list(lines["Local only"].get_ydata()) == pytest.approx([0.055, 0.055])
    assert list(lines["FALD"].get_xydata()[-1]) == pytest.approx([199.5, 0.055])
    ring = figure.axes[0].lines[-1].get_xydata()
    assert list(ring[0]) == pytest.approx([49.5, 0.07])


def test_warm_starts_that_had_different_shares_of_a_budget_have_their_own_rows(groups):
    table, _ = comparison.result_tables(comparison.compared(groups)).values()
    assert table[0] == ["method", "budget of rounds", "NLL", "rounds", "bytes", "runs"]
    assert [row[:4] for row in table[1:4]] == [
        ["warm start (FALD)", "50", "4.0000 ± 0.0000", "12"],
        ["warm start (VR-FALD*)", "50", "12.0000 ± 0.0000", "4"],
        ["Local only", "50", "0.0700 ± 0.0707", "2"],
    ]
