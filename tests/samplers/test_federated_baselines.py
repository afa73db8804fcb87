"""The federated baselines, step for step against a plain loop over torch's own optimizers."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import fedlangevin as fl
from fedlangevin.samplers.baselines import race

SIZES, STEPS, ROUNDS, RATE = (9, 5, 14), 3, 4, 0.05
# A batch is all of a client's data, so the loop below needs none of our random numbers.
GIVEN = {"step_size": RATE, "local_steps": STEPS, "batch_size": 16, "logit_scale": 1}


def clients(sizes=SIZES):
    source = torch.Generator().manual_seed(1)
    inputs = [torch.randn(n, 4, generator=source) + shift for shift, n in enumerate(sizes)]
    return [(x.double(), (x[:, 0] > x[:, 1]).long() + (x[:, 2] > 1.5)) for x in inputs]


def network(*middle):
    return nn.Sequential(nn.Linear(4, 6), *middle, nn.Tanh(), nn.Linear(6, 3)).double()


def plain_loop(
    model, *, momentum=0, server=0, decay=0, falls=False, adamw=False, mu=0, scaffold=False
):
    x, shares = parameters_to_vector(model.parameters()).detach(), torch.tensor(SIZES) / sum(SIZES)
    u, c, own = 0 * x, 0 * x, [0 * x for _ in SIZES]
    copies = [copy.deepcopy(model) for _ in SIZES]
    adams = [
        torch.optim.AdamW(m.parameters(), betas=(0.9, 0.99), weight_decay=decay) for m in copies
    ]
    for number in range(ROUNDS):
        moves = []
        for i, ((inputs, labels), local) in enumerate(zip(clients(), copies, strict=True)):
            vector_to_parameters(x.clone(), local.parameters())
            sgd = torch.optim.SGD(local.parameters(), momentum=momentum, weight_decay=decay)
            optimizer = adams[i] if adamw else sgd
            for k in range(number * STEPS, (number + 1) * STEPS):
                optimizer.param_groups[0]["lr"] = RATE * (1 - falls * k / (STEPS * ROUNDS))
                y = parameters_to_vector(local.parameters())
                loss = nn.functional.cross_entropy(local(inputs), labels)
                optimizer.zero_grad()
                (loss + mu / 2 * (y - x).square().sum() + (c - own[i]) @ y).backward()
                optimizer.step()
            moves.append(parameters_to_vector(local.parameters()).detach() - x)
            if scaffold:
                own[i] = own[i] - c - moves[-1] / (STEPS * RATE)
        c, delta = shares.double() @ torch.stack(own), shares.double() @ torch.stack(moves)
        u = server * u + delta
        x = x + delta + server * u
    return x, copies


STRONG = {"momentum": 0.5, "server": 0.8, "falls": True}
CASES = {
    "textbook": (fl.FedAvg, {"textbook": True}, {}),
    "strong": (fl.FedAvg, {}, STRONG | {"decay": 5e-4}),
    "adamw": (fl.FedAvg, {"local_optimizer": "adamw"}, STRONG | {"adamw": True, "decay": 0.1}),
    "fedprox": (fl.FedProx, {"mu": 0.7}, STRONG | {"decay": 5e-4, "mu": 0.7}),
    "scaffold": (fl.Scaffold, {"textbook": True}, {"scaffold": True}),
}


@pytest.mark.parametrize(("kind", "settings", "loop"), CASES.values(), ids=CASES)
def test_a_baseline_is_the_plain_loop(kind, settings, loop):
    model = network()
    run = fl.sample(model, clients(), kind(**GIVEN, **settings), iterations=STEPS * ROUNDS)
    torch.testing.assert_close(run.samples()[0, 0], plain_loop(model, **loop)[0], atol=1e-6, rtol=0)
    vectors = 2 if kind is fl.Scaffold else 1
    sent = ROUNDS * len(SIZES) * vectors * 8 * run.samples().shape[2]
    counted = [run.metrics[key] for key in ("total_rounds", "bytes_up", "bytes_down")]
    assert counted == [ROUNDS, sent, sent]


def test_scaffold_with_momentum_ends_at_the_pooled_mode_where_fedavg_drifts():
    data = [(x, (x @ x[0]) * (1 + i)) for i, (x, _) in enumerate(clients())]
    x, y = map(torch.cat, zip(*data, strict=True))
    exact = torch.linalg.lstsq(x, y[:, None]).solution[:, 0]
    settings = GIVEN | {"step_size": 0.004, "local_steps": 10, "textbook": True, "momentum": 0.5}

    def error(kind):
        model, likelihood = nn.Linear(4, 1, bias=False).double(), fl.Gaussian(1.0)
        options = {"likelihood": likelihood, "prior_variance": 1e12, "iterations": 1500}
        run = fl.sample(model, data, kind(**settings), **options)
        return float((run.samples()[0, 0] - exact).norm())

    assert error(fl.Scaffold) < 1e-3 < 1e-2 < error(fl.FedAvg)


def test_batch_normalisation_uses_own_batches_and_averages_their_statistics():
    model = network(nn.BatchNorm1d(6))
    data = [(x[:5], y[:5]) for x, y in clients()]
    sampler = fl.FedAvg(**GIVEN | {"local_steps": 1}, textbook=True)
    ours = fl.sample(model, data, sampler, iterations=1).state_dict(0, 0)
    trained = []
    for x, y in data:
        local = copy.deepcopy(model)
        nn.functional.cross_entropy(local(x), y).backward()
        torch.optim.SGD(local.parameters(), RATE).step()
        hidden = local[0](x).detach()
        measured = {"1.running_mean": hidden.mean(0), "1.running_var": hidden.var(0, correction=0)}
        trained.append(local.state_dict() | measured)
    for name in ours.keys() - {"1.num_batches_tracked"}:
        torch.testing.assert_close(ours[name], sum(one[name] for one in trained) / 3)


def test_clients_that_train_alone_are_scored_alone_and_exchange_nothing():
    model, data = network(), dict(zip("abc", clients(), strict=True))
    sampler = fl.LocalOnly(**GIVEN, textbook=True)
    run = fl.sample(model, data, sampler, iterations=STEPS * ROUNDS, test=data)
    on_own, on_all = [], []
    for x, y in data.values():
        local = copy.deepcopy(model)
        optimizer = torch.optim.SGD(local.parameters(), RATE)
        for _ in range(STEPS * ROUNDS):
            optimizer.zero_grad()
            nn.functional.cross_entropy(local(x), y).backward()
            optimizer.step()
        inputs, labels = map(torch.cat, zip(*data.values(), strict=True))
        on_own.append(nn.functional.cross_entropy(local(x), y).item())
        on_all.append(nn.functional.cross_entropy(local(inputs), labels).item())
    assert run.metrics["nll"] == pytest.approx(sum(on_all) / 3)
    assert run.metrics["clients_mean_nll"] == pytest.approx(sum(on_own) / 3)
    assert run.metrics["total_rounds"] == run.metrics["bytes_up"] == 0


@pytest.mark.parametrize("kind", [fl.FedAvg, fl.FedProx, fl.Scaffold, fl.LocalOnly])
def test_a_race_finds_a_rate_that_trains_and_a_resume_repeats_it(kind):
    data, model = clients((60, 80, 50)), network()
    options = {"iterations": 100, "chains": 2, "rounds": 20, "test": dict(enumerate(data))}
    whole = fl.sample(model, data, kind(), **options)
    assert whole.metrics["clients_mean_nll"] < 0.6 * whole.metrics["warm_start_nll"]
    assert not whole.samples()[0].equal(whole.samples()[1])
    for stop in (10, 50):
        again = {"folder": f"at {stop}", "resume": True, **options}
        fl.sample(model, data, kind(), callbacks=lambda k, _, stop=stop: k >= stop, **again)
        resumed = fl.sample(model, data, kind(), **again)
        assert resumed.samples().equal(whole.samples())
        assert resumed.metrics["total_bytes"] == whole.metrics["total_bytes"]


def test_a_chain_keeps_its_own_weights_unless_it_has_fallen_far_behind():
    three_chains_and_two_rivals = torch.tensor([1.2, 1.1, torch.nan, 1.0, 0.9])
    assert race.survivors(three_chains_and_two_rivals, 3) == [4, 1, 4]
