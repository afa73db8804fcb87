"""R-hat and the effective sample size, on chains for which they are known."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal, stats

import fedlangevin as fl
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.evaluation.diagnostics import diagnose, note_on_chains, warning, worst_of
from fedlangevin.runs.storage.draws import Draws

REPEATS = 20


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def assert_mean_is(expected, key, repeats):
    estimates = [worst_of(values)[key] for values in repeats]
    assert np.mean(estimates) == pytest.approx(expected, abs=4 * stats.sem(estimates))


def r_hat_of_mixture(means):
    """The limit for split chains, each of which is unit noise around one row of `means`."""
    grid = np.linspace(means.min() - 6, means.max() + 6, 2001)
    scores = stats.norm.ppf(stats.norm.cdf(grid - means[..., None]).mean((0, 1)))
    density = stats.norm.pdf(grid - means[..., None]).mean(1)
    weights = density / density.sum(1, keepdims=True)
    centres = weights @ scores
    within = (weights @ scores**2 - centres**2).mean()
    return np.sqrt(1 + centres.var(ddof=1) / within)


def stored(x, **traces):
    draws = Draws(Path("draws"))
    for index in range(x.shape[1]):
        at_draw = {name: torch.tensor(values[:, index]) for name, values in traces.items()}
        draws.append(index, torch.tensor(x[:, index]), torch.zeros(len(x), 0), at_draw)
    draws.flush()
    return draws


@pytest.mark.parametrize("phi", [0.5, 0.8])
def test_ess_is_that_of_the_slowest_autoregression(phi):
    values = noise(REPEATS, 4, 4100, 2)
    # Ranks do not see the exponential, which would change an ESS of the mean.
    values[..., 1] = np.exp(signal.lfilter([1], [1, -phi], values[..., 1]))
    assert_mean_is(4 * 4000 * (1 - phi) / (1 + phi), "ess", values[:, :, 100:])


def test_r_hat_is_that_of_the_shifted_quantity():
    values = noise(REPEATS, 2, 2000, 3)
    values[:, 1, :, 1] += 2
    assert_mean_is(r_hat_of_mixture(np.array([[0], [0], [2], [2]])), "r_hat", values)


def test_one_chain_shows_its_trend():
    trend = np.linspace(0, 3, 4001)
    values = noise(REPEATS, 1, 4001, 1) + trend[:, None]
    assert_mean_is(r_hat_of_mixture(trend[1::10].reshape(4, -1)), "r_hat", values)


def test_only_chains_that_agree_pass():
    values = noise(4, 500, 3)
    assert warning({"draws": 500} | worst_of(values)) is None
    values[0, :, 2] *= 4
    assert "R-hat is 1." in warning({"draws": 500} | worst_of(values))


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[1, 7, 2], np.nan),
        (np.s_[1, 7, 2], np.inf),
        (np.s_[:], 3.0),
        (np.s_[..., 1], 3.0),
        (np.s_[..., 1], [[0.0], [1.0]]),
        (np.s_[0], 0.0),
        (np.s_[..., 1], np.arange(501) == 250),  # Splitting drops the one draw that differs.
    ],
    ids=["nan", "infinity", "all still", "one still", "still apart", "one chain still", "one move"],
)
def test_stuck_or_broken_chains_are_not_trusted(where, value):
    values = noise(2, 501, 3)
    values[where] = value
    metrics = {"draws": 501} | worst_of(values)
    assert metrics["r_hat"] > 1.05 and "have not converged" in warning(metrics)


def test_a_check_that_was_not_made_is_not_silent():
    assert "With 7 draws" in warning({"draws": 7} | worst_of(noise(4, 7, 1)))
    assert np.isfinite(worst_of(noise(1, 8, 1))["r_hat"])
    assert "not checked" in warning({"draws": 500})
    assert "never move" in warning({"draws": 500, "r_hat": None, "ess": 1.0})


def test_a_network_is_judged_by_its_traces_and_may_be_certain_of_an_example():
    values = noise(2, 200, 3)
    values[..., 2] = 0
    weights_apart = noise(2, 200, 1) + np.array([0, 9])[:, None, None]
    draws = stored(weights_apart, potential=values[..., 0], log_likelihood=values[..., 1:])
    assert worst_of(values[..., 1:2]).items() <= diagnose(draws).items()


def test_a_network_s_drifting_log_likelihood_counts_once_it_is_large():
    def judged(drift, **chosen):
        trend = np.linspace(0, drift, 200) + noise(2, 200, 1)[..., 0] * drift / 20
        traces = {
            "potential": trend,
            "log_likelihood": noise(2, 200, 5),
            "mean_log_likelihood": trend,
        }
        return warning({"draws": 200} | chosen | diagnose(stored(noise(2, 200, 1), **traces)))

    assert "batch_size" in judged(-0.2, decay=0.5, temperature=0.02)
    assert "sampler.decay=0.25," in judged(-0.2, decay=0.5, temperature=0.02, p_c=0.25)
    assert "too short" in judged(0.2, decay=0.5, temperature=0.02)
    assert judged(0.01) is None and "still fell by 0.1 " in judged(0.2)
    assert "still rose" in judged(-0.2)


def test_a_network_s_chains_in_different_modes_get_a_note_and_no_warning():
    values = noise(4, 200, 6) + 5 * np.arange(4)[:, None, None]
    traces = {"potential": values[..., 0], "log_likelihood": values[..., 1:]}
    metrics = {"draws": 200} | diagnose(stored(noise(4, 200, 1), **traces))
    # The mean of 4 × 5 unit noises, in two halves of 100 draws.
    assert metrics["log_likelihood_trend_se"] == pytest.approx((2 / 2000) ** 0.5, rel=0.3)
    assert metrics["r_hat"] > 2 and warning(metrics) is None
    assert "only part of the posterior" in note_on_chains(metrics, 4)


def test_the_note_gives_the_nll_of_half_the_chains_also_after_a_resume():
    x, y = torch.randn(40, 3), torch.arange(40) % 2
    model = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
    options = {"test": (x, y), "chains": 4, "warm_start": None, "burn_in": 2, "thinning": 1}
    options |= {"sampler": fl.FALD(step_size=0.01, p_c=1.0), "folder": "run", "resume": True}
    for iterations in (6, 12):
        run = fl.sample(model, [(x, y)], iterations=iterations, **options)

    def probabilities(draw):
        torch.nn.utils.vector_to_parameters(draw, model.parameters())
        return model(x).detach().softmax(1)

    halves = [half.flatten(0, 1) for half in run.samples().chunk(2)]
    nll = np.mean([fl.nll(torch.stack([*map(probabilities, h)]).mean(0), y) for h in halves])
    assert run.metrics["half_chains_nll"] == pytest.approx(nll, rel=1e-5)
    said = f"from 2 to 4 chains took the test NLL from {nll:.4f} to {run.metrics['nll']:.4f}."
    assert str(run).count(said) == 1 and said in Path("run/run.json").read_text()


def test_a_baseline_gets_no_advice_and_no_column_that_is_a_sampler_s(caplog):
    diagnostics.warn_if_unconverged(fl.FedAvg(), {"nll": 1.17, "warm_start_nll": 0.79})
    assert "predicts worse" in caplog.text and "decay" not in caplog.text
    x, y = torch.randn(40, 3), torch.arange(40) % 2
    sampler = fl.FedAvg(step_size=0.1, textbook=True)
    shown = str(fl.sample(torch.nn.Linear(3, 2), [(x, y)], sampler, iterations=4, test=(x, y)))
    assert "FedAvg" in shown.partition("Scores:")[2] and "posterior" not in shown


def test_a_run_is_checked_without_arviz(blobs, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    assert "R-hat is" in command(blobs, "hydra.run.dir=run")
    assert json.loads(Path("run/metrics.json").read_text())["r_hat"] > 1
    with pytest.raises(fl.InputError, match="`diagnostics` extra"):
        fl.load_run("run").to_arviz()


@pytest.mark.parametrize(
    ("r_hat", "spread", "is_noted"), [(1.3, 0.005, False), (1.3, 0.05, True), (2.5, 0.005, True)]
)
def test_a_network_s_r_hat_is_excused_only_if_the_chains_move_and_predict_alike(
    r_hat, spread, is_noted
):
    metrics = {"draws": 50, "r_hat": r_hat, "ess": 9, "log_likelihood_r_hat": 1.0}
    assert bool(note_on_chains(metrics | {"prediction_spread": spread}, 4)) == is_noted


def test_draws_that_predict_worse_than_their_start_are_called_so():
    assert diagnostics.behind_its_start({"nll": 0.82, "warm_start_nll": 0.79}, "") is None
    assert "1.170 against 0.790" in diagnostics.behind_its_start(
        {"nll": 1.17, "warm_start_nll": 0.79}, ""
    )
