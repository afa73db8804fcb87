"""Scores in chunks and by client, against the plain functions on whole predictions."""

import json
import math

import numpy as np
import pytest
import torch
from torch import nn

import fedlangevin
from fedlangevin import metrics
from fedlangevin.errors import InputError
from fedlangevin.networks import chunked_average, chunks
from fedlangevin.networks.likelihoods.tally import Tally
from fedlangevin.networks.network import Network
from fedlangevin.runs.evaluation import large_sets

WORDS, LENGTH, IGNORED = 11, 4, -100


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def use_small_chunks(monkeypatch):
    """Make a set of 300 outputs large. Return the sizes of the outputs that are then computed."""
    for module in (chunks, chunked_average):
        monkeypatch.setattr(module, "MOST_OUTPUTS", 300)
    sizes, outputs = [], Network.outputs

    def measured(*arguments):
        sizes.append((found := outputs(*arguments)).numel())
        return found

    monkeypatch.setattr(Network, "outputs", measured)
    return sizes


def tokens(count):
    x = torch.randint(WORDS, (count, LENGTH))
    return x, x.roll(1, 1).masked_fill(torch.rand(x.shape) < 0.2, IGNORED)


def rows(count):
    x = torch.randn(count, WORDS)
    return x, (x + torch.randn_like(x)).argmax(1)


def sample(model, clients, **options):
    usual = {"progress": False, "engine": "loop", "chains": 3, "iterations": 12, "burn_in": 2}
    usual |= {"sampler": fedlangevin.FALD(step_size=2e-3, batch_size=8, p_c=1), "thinning": 1}
    return fedlangevin.sample(model, clients, **usual | options)


def of_tokens(**options):
    torch.manual_seed(1)
    model = nn.Sequential(nn.Embedding(WORDS, 3), nn.Linear(3, WORDS))
    likelihood = fedlangevin.Categorical(ignore_index=IGNORED)
    return sample(model, [tokens(20), tokens(20)], likelihood=likelihood, **options)


def plain_scores(probabilities, labels):
    return metrics.scores(probabilities[labels != IGNORED].log(), labels[labels != IGNORED])


def curve(run, key):
    return [p[key] for p in json.loads((run.path / "history.json").read_text()) if key in p]


def test_tokens_in_chunks_score_as_the_whole_set_does(monkeypatch):
    x, y = tokens(50)
    test = {"north": (x[:20], y[:20]), "south": (x[20:], y[20:])}
    whole = of_tokens(test=test)
    probabilities, each = whole.predict(x), whole.predict_draws(x)
    sizes = use_small_chunks(monkeypatch)
    run = of_tokens(test=test)
    expected = plain_scores(probabilities, y)
    del expected["aurc"]  # Rounding breaks its ties, of which there are many.
    expected["perplexity"] = math.exp(expected["nll"])
    found = run.evaluate(x, y)
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    for key in (*expected, "half_chains_nll", "warm_start_nll", "clients_std_nll"):
        assert run.metrics[key] == pytest.approx(whole.metrics[key], abs=1e-4), key
    for key in ("test/ece", "average/accuracy", "latest_draw/nll", "clients/std_nll"):
        assert curve(run, key)[-1] == pytest.approx(curve(whole, key)[-1], abs=1e-5), key
    assert 1 < len(curve(run, "average/nll")) < len(curve(whole, "average/nll"))
    assert np.allclose(np.load(run.path / "predictions.npy"), probabilities, atol=1e-6)
    assert torch.allclose(run.predict(x), probabilities, atol=1e-6)
    assert torch.allclose(run.predict_draws(x), each, atol=1e-6)
    assert max(sizes) < 10 * LENGTH * WORDS


def test_a_scaled_classifier_and_its_calibrated_baseline_in_chunks(monkeypatch):
    def run():
        torch.manual_seed(1)
        model = nn.Sequential(nn.Linear(WORDS, 8), nn.Tanh(), nn.Linear(8, WORDS))
        sampler = fedlangevin.KroneckerSGHMC(logit_scale=1.5)
        return sample(model, [rows(24), rows(24)], test=rows(200), sampler=sampler, chains=2)

    whole = run().metrics
    use_small_chunks(monkeypatch)
    monkeypatch.setattr(large_sets, "MOST_STORED", 2000)
    chunked = run()
    for key in ("nll", "unscaled_ece", "half_chains_nll", "scaled_warm_start_nll"):
        assert chunked.metrics[key] == pytest.approx(whole[key], abs=1e-4), key
    assert not (chunked.path / "predictions.npy").exists()


def test_a_result_that_cannot_be_held_is_refused_before_the_work(monkeypatch):
    run, (x, y) = of_tokens(), tokens(50)
    sizes = use_small_chunks(monkeypatch)
    memory = chunks.psutil.virtual_memory()._replace(available=10_000)
    monkeypatch.setattr(chunks.psutil, "virtual_memory", lambda: memory)
    for method in (run.predict, run.uncertainty, run.predict_draws):
        with pytest.raises(InputError, match="fewer inputs"):
            method(x)
    assert sum(sizes) < x.numel() * WORDS
    assert run.evaluate(x, y)["nll"] > 0


def test_a_client_without_labels_has_nan_beside_the_others_scores():
    (x, y), none = tokens(30), torch.full((5, LENGTH), IGNORED)
    clients = {"empty": (x[:5], none), "north": (x[:10], y[:10]), "south": (x[10:], y[10:])}
    run = of_tokens(test=clients)
    table = run.evaluate_clients(clients)
    assert table.loc["empty"].isna().all()
    assert table.drop(columns="perplexity").loc["south"].to_dict() == pytest.approx(
        plain_scores(run.predict(x[10:]), y[10:])
    )
    assert run.metrics["clients_mean_nll"] == pytest.approx(table.nll.mean())


def test_clients_scored_together_get_what_each_gets_alone():
    logs = torch.randint(3, (300, 4)).double().log_softmax(1)  # Many confidences are tied.
    labels, owners = torch.randint(4, (300,)), np.random.default_rng(0).integers(40, size=300)
    found = Tally(metrics.label_terms(logs, labels)).scores_by_client(owners)
    assert list(found) == list(dict.fromkeys(owners))
    for name, scores in found.items():
        own = owners == name
        alone = metrics.scores(logs[own], labels[own]) | {"examples": own.sum()}
        assert scores == pytest.approx(alone)


@pytest.mark.parametrize("damage", [None, "", '{"nll": 0.'])
def test_lost_metrics_come_back(tmp_path, damage):
    test = tokens(20)
    expected, file = of_tokens(test=test, folder=tmp_path).metrics, tmp_path / "metrics.json"

    def lose():
        file.unlink() if damage is None else file.write_text(damage)

    lose()
    assert fedlangevin.load_run(tmp_path).metrics == expected == json.loads(file.read_text())
    record = json.loads((tmp_path / "run.json").read_text())
    del record["metrics"]  # As in an earlier release's folder.
    (tmp_path / "run.json").write_text(json.dumps(record))
    lose()
    again = fedlangevin.load_run(tmp_path).metrics
    assert all(again[key] == expected[key] for key in ("nll", "ece", "draws", "r_hat"))
    assert of_tokens(test=test, folder=tmp_path, resume=True).metrics["nll"] == expected["nll"]
