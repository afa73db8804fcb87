"""Scores by client, callbacks, and rounds that ask only some of many clients."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fedlangevin as fl
from fedlangevin.cli import report
from fedlangevin.data import partitions, published
from fedlangevin.samplers.kronecker import rules as kronecker_rules
from tests.clients.problems import blobs, classifier, mlp, quickly
from tests.data.test_readers import write_idx
from tests.deploy.in_memory import assert_same_draws


def test_each_client_s_row_is_its_own_evaluation_and_the_run_reports_their_spread():
    run, test = classifier(), {"north": blobs(40, 2), "east": blobs(25, 3), "west": blobs(30, 4)}
    table = run.evaluate_clients(test)
    expected = pd.DataFrame({name: run.evaluate(*data) for name, data in test.items()}).T
    np.testing.assert_allclose(table, expected, atol=1e-6)
    assert list(table.index) == list(test) and list(table.columns) == list(expected.columns)
    assert run.metrics["clients_worst_tenth_nll"] == pytest.approx(expected.nll.max())
    assert run.metrics["clients_worst_tenth_accuracy"] == pytest.approx(expected.accuracy.min())
    assert run.metrics["clients_std_nll"] == pytest.approx(expected.nll.std(ddof=0), abs=1e-6)
    assert run.metrics["nll"] == pytest.approx(np.average(expected.nll, weights=[40, 25, 30]))
    last = json.loads((run.path / "history.json").read_text())[-1]
    assert last["clients/std_nll"] == run.metrics["clients_std_nll"]
    with pytest.raises(fl.InputError, match=r"Client east: .*no targets"):
        run.evaluate_clients({"east": test["east"][0]})


def test_a_job_keeps_test_rows_at_each_client_and_reports_them(patients, command):
    said = command(patients, "hydra.run.dir=run run.iterations=40")
    table, metrics = pd.read_csv("run/clients.csv"), fl.load_run("run").metrics
    assert set(table.client) <= set(pd.read_csv("patients.csv").site.str.lower()) and len(table) > 2
    assert (
        metrics["clients_worst_tenth_nll"] == pytest.approx(table.nll.max())
        and "worst tenth" in said
    )
    command("run", entry=report.main)
    assert Path("run/figures/table_clients.png").exists()


def test_test_rows_are_dealt_in_the_shares_of_the_training_labels():
    by_client = [np.repeat([0, 1], [90, 10]), np.repeat([0, 1], [10, 30])]
    labels = np.repeat([0, 1], [50, 20])
    owners = partitions.like_training(labels, by_client, np.random.default_rng(0))
    assert pd.crosstab(owners, labels).to_numpy().tolist() == [[45, 5], [5, 15]]


def test_mnist_s_writers_are_its_natural_clients(real_data):
    data = published.mnist(str(real_data("mnist_writers.npz").parent), by_writer=True)
    assert (len(set(data.sites)), len(set(data.test.owners))) == (539, 297)
    assert not set(map(str, data.sites)) & set(data.test.owners)


def test_writers_that_do_not_match_the_digits_are_refused(command):
    write_idx("data/MNIST/raw", compress=False)
    np.savez("data/mnist_writers.npz", train=[1, 2], test=[3])
    assert "do not match" in command("data=mnist partition=natural", status=2)


@given(st.lists(st.integers(1, 500), min_size=2, max_size=12), st.integers(1, 12))
def test_each_client_is_asked_with_its_stated_chance(sizes, asked):
    chances, random = (
        kronecker_rules.inclusion_probabilities(sizes, asked),
        np.random.default_rng(0),
    )
    rounds = [kronecker_rules.chosen(chances, random) for _ in range(400)]
    assert {len(chosen) for chosen in rounds} == {min(asked, len(sizes))}
    shares = np.bincount(np.concatenate(rounds), minlength=len(sizes)) / 400
    assert (abs(shares - chances) <= 5 * np.sqrt(chances * (1 - chances) / 400) + 1 / 400).all()


@pytest.mark.slow
def test_asking_some_of_unlike_clients_leaves_the_posterior_s_mean_where_it_is():
    """Were the replies not divided by their chances, the large clients would pull it upwards."""
    sizes = [3, 5, 8, 20, 40, 60]
    clients = [(torch.zeros(size, 1), torch.full((size,), size / 20)) for size in sizes]
    options = {"likelihood": fl.Gaussian(1.0), "prior_variance": 1.0, "chains": 2}
    sampler = fl.KroneckerSGHMC(clients_per_round=2, bits=32)
    run = fl.sample(torch.nn.Linear(1, 1), clients, sampler, iterations=3000, thinning=5, **options)
    exact, std = sum(size**2 / 20 for size in sizes) / 137, 137**-0.5
    biases = run.samples()[..., 1]
    batches = biases.reshape(2, 10, -1).mean((0, 2))
    assert abs(biases.mean() - exact) < 4 * batches.std() / 10**0.5 < 1.5 * std
    assert run.metrics["bytes_up"] == 3000 * 2 * 2 * 2 * 4


def test_hundreds_of_small_clients_are_asked_in_shares_by_default():
    assert kronecker_rules.clients_a_round([111] * 539, 61_706) == 32
    assert kronecker_rules.clients_a_round([1111] * 54, 61_706) == 54


def test_a_callback_sees_the_scalars_and_stops_a_run_that_then_resumes(capsys):
    seen, options = {}, {"iterations": 40, "burn_in": 10, "test": blobs(20, 1), "progress": False}

    def watch(step, scalars):
        seen[step] = scalars
        return step == 25

    stopped = quickly(mlp, [blobs(30, 0)], callbacks=[watch], folder="run", **options)
    assert stopped.status == "interrupted" and stopped.samples().shape[1] == 15 and max(seen) == 25
    assert seen[25]["average/nll"] == stopped.metrics["nll"] and not capsys.readouterr().err
    resumed = quickly(mlp, [blobs(30, 0)], folder="run", resume=True, **options)
    assert_same_draws(resumed, quickly(mlp, [blobs(30, 0)], **options), 0)
    early = quickly(mlp, [blobs(30, 0)], callbacks=lambda step, _: True, **options)
    with pytest.raises(fl.InputError, match="no draw"):
        early.predict(blobs(2, 0)[0])
    with pytest.raises(fl.InputError, match="two arguments"):
        quickly(mlp, [blobs(30, 0)], callbacks=[lambda: None])
