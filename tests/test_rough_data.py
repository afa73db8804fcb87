"""One rough cell, column or client does not decide for all the others."""

import shutil
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import fedlangevin as fl
from fedlangevin.networks.rough_inputs import blurred_by_bfloat16, wild_cells
from fedlangevin.samplers.kronecker import rules


def network(inputs, outputs, width=16):
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


def quadrants(count):
    x = torch.randn(count, 6)
    return x, (x[:, 0] > 0).long() + 2 * (x[:, 1] > 0)


def run_on(model, x, y, clients=4, **options):
    parts = list(zip(x.chunk(clients), y.chunk(clients), strict=True))
    usual = {"iterations": 150, "chains": 2, "progress": False, "engine": "grouped"}
    return fl.sample(model, parts, **usual | options)


def test_a_code_for_unknown_is_wild_and_a_rare_event_is_not():
    x = torch.randn(1, 200, 3)
    x[0, :, 2] = 0
    x[0, 7, 0], x[0, 9, 1], x[0, 11, 2] = -999, 6, 500
    assert wild_cells(x)[0].nonzero().tolist() == [[0, 7, 0]]


@pytest.mark.parametrize("budget", [{}, {"rounds": 40}])
def test_a_few_wild_cells_leave_the_scores_as_they_were(budget, caplog):
    (x, y), test = quadrants(1200), quadrants(600)
    clean = run_on(network(6, 4), x, y, test=test, **budget).metrics
    assert "far from all its other" not in caplog.text
    x[::100, 3] = -1e5
    rough = run_on(network(6, 4), x, y, test=test, **budget).metrics
    assert "12 training row(s) have an input far from" in caplog.text
    assert rough["nll"] < clean["nll"] + 0.1 and rough["logit_scale"] > 0.5


def test_a_client_in_other_units_is_named_and_left_out_of_the_inputs_scale(caplog):
    x, y = quadrants(800)
    x[400:600] *= 1000
    run_on(network(6, 4), x, y, iterations=4, folder="one")
    assert "The inputs of client '2' are on another scale" in caplog.text
    run_on(network(6, 4), 1000 * quadrants(800)[0], y, iterations=4, folder="all")
    assert ["is raw" in Path(f, "run.json").read_text() for f in ("one", "all")] == [False, True]


def test_a_narrow_column_beside_wide_ones_is_learnt():
    x = torch.randn(900, 3)
    y = (x[:, 2] > 0).long()
    x[:, 2] = 1.02 + 0.005 * x[:, 2]  # As the specific gravity of urine is.
    run = run_on(network(3, 2), x[:600], y[:600], test=(x[600:], y[600:]))
    assert run.metrics["accuracy"] > 0.9


def test_bfloat16_gives_way_where_it_would_blur_an_input(caplog):
    x, y = quadrants(80)
    assert blurred_by_bfloat16(x) is None
    x[:, 4] = 2015 + torch.randint(6, (80,))
    asked, full = (
        run_on(network(6, 4), x, y, iterations=6, precision=one) for one in ("bfloat16", "full")
    )
    assert "round away the changes of input 4" in caplog.text
    assert_close(asked.samples(), full.samples(), atol=0, rtol=0)


def test_a_start_that_has_seen_the_held_out_rows_is_not_made_bolder():
    x = torch.randn(2300, 10)
    y = (x[:, :3] + torch.randn(2300, 3)).argmax(1)
    model = network(10, 3, 128)
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(150):
        optimizer.zero_grad()
        F.cross_entropy(model(x[:300]), y[:300]).backward()
        optimizer.step()
    run = run_on(model, x[:300], y[:300], test=(x[300:], y[300:]))
    assert run.metrics["logit_scale"] <= 1
    assert run.metrics["nll"] < 1.02 * F.cross_entropy(model(x[300:]), y[300:]).item()


def test_padding_to_one_large_client_is_bounded_by_the_data():
    sizes = [9000, *[5] * 999]
    width = rules.batch_size(sizes, 100, len(sizes), edition=2)
    assert width * len(sizes) <= 4.1 * sum(sizes)
    assert rules.batch_size([90, 5, 5], 100, 3, edition=2) == 90


def test_clients_without_state_take_no_disk(monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=2 * 10**7))
    x, y = quadrants(2400)
    options = {"clients": 300, "iterations": 2, "chains": 4}
    assert run_on(network(6, 4, 600), x, y, folder="some", **options).status == "finished"
    every_client = fl.KroneckerSGHMC(clients_per_round=300)
    with pytest.raises(fl.InputError, match="disk"):
        run_on(network(6, 4, 600), x, y, sampler=every_client, folder="all", **options)


def test_a_callback_s_error_reaches_its_owner_as_it_is():
    def upload(iteration, scalars):
        raise TimeoutError("no answer")

    with pytest.raises(TimeoutError, match="no answer"):
        run_on(network(6, 4), *quadrants(40), iterations=4, callbacks=upload)


def test_a_user_s_sampler_keeps_the_defaults_that_it_wrote(command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "gentle.py").write_text(
        "import dataclasses, fedlangevin\n@dataclasses.dataclass(kw_only=True, eq=False)\n"
        "class Gentle(fedlangevin.FALD):\n    step_size: float = 0.00025\n"
    )
    (tmp_path / "own/sampler").mkdir(parents=True)
    (tmp_path / "own/sampler/gentle.yaml").write_text("_target_: gentle.Gentle\n")
    said = command("--config-dir own --cfg job experiment=mnist sampler=gentle")
    assert "step_size: 0.00025" in said


@pytest.mark.parametrize(
    ("labels_each", "skew", "share"), [(4, 0, 1), (2, 0.5, 0.73), (1, 1, 0.33)]
)
def test_clients_with_unlike_labels_take_shorter_local_steps(labels_each, skew, share):
    y = torch.cat([(client + torch.arange(40) % labels_each) % 4 for client in range(4)])
    sampler = fl.KroneckerFALD(p_c=0.5, decay=0.1)
    found = run_on(network(6, 4), torch.randn(160, 6), y, sampler=sampler, iterations=8).metrics
    assert found["label_skew"] == pytest.approx(skew, abs=1e-5)
    assert found["step_size"] == pytest.approx(0.045 * share, rel=0.01)
