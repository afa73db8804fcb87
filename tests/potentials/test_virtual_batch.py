"""Normalisation by a virtual batch, against autograd through layers that are written out."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import fedlangevin as fl
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.kernels import winograd
from fedlangevin.networks.virtual_batch import VirtualBatch
from fedlangevin.samplers.kronecker import virtual_inputs as inputs
from tests.small_problems import network, random_clients, serving


class OwnForward(nn.BatchNorm2d):
    def forward(self, x):
        return super().forward(x)


def normalised(norm=nn.BatchNorm2d):
    return nn.Sequential(
        *(nn.Conv2d(2, 3, 3), norm(3, eps=0.1), nn.Tanh(), nn.Flatten()),
        *(nn.Linear(12, 4), nn.Softplus(), nn.BatchNorm1d(4), nn.Linear(4, 3)),
    )


def written_out(module, virtual, real):
    """The outputs for `real`, and the statistics, if the virtual rows alone give those."""
    values, statistics = torch.cat([virtual, real]), []
    for layer in module:
        if not hasattr(layer, "running_mean"):
            values = layer(values)
            continue
        last = values.movedim(1, -1)
        rows = last[: len(virtual)].flatten(0, -2)
        statistics += [mean := rows.mean(0), variance := rows.var(0, correction=0)]
        last = (last - mean) / (variance + layer.eps).sqrt() * layer.weight + layer.bias
        values = last.movedim(-1, 1)
    return values[len(virtual) :], torch.cat(statistics)


@pytest.mark.parametrize("norm", [nn.BatchNorm2d, OwnForward])
def test_the_server_s_part_completes_the_clients_gradient(norm):
    module = nn.Sequential(nn.BatchNorm2d(2), *normalised(norm)).double()
    clients = random_clients((2, 4, 4))
    potential, rows = network(module, clients), torch.randn(7, 2, 4, 4).double()
    x = potential.network.model.initial[0] + 0.2 * torch.randn(2, 1, potential.dimension)
    virtual = VirtualBatch(potential.network, rows)
    virtual.statistics(x + 1), virtual.through(x)  # An earlier round must leave nothing behind.
    statistics = virtual.statistics(x)
    sent = potential.given(potential.prior, statistics).full_gradient(x).sum(1, keepdim=True)
    sent -= potential.prior.gradient(x)
    whole = sent + virtual.through(sent)
    for chain in range(2):
        nn.utils.vector_to_parameters(x[chain, 0], module.parameters())
        outputs, expected = written_out(module, rows, clients.examples.inputs.double())
        loss = F.cross_entropy(outputs, clients.examples.targets, reduction="sum")
        gradient = nn.utils.parameters_to_vector(torch.autograd.grad(loss, module.parameters()))
        torch.testing.assert_close(statistics[chain], expected)
        torch.testing.assert_close(whole[chain, 0], gradient)
        assert (sent[chain, 0] - gradient).norm() > 0.1 * gradient.norm()


class Wide(nn.Module):
    """Its second convolution suits our kernels for a CPU."""

    def __init__(self, side):
        super().__init__()
        self.body = nn.Sequential(
            *(nn.Conv2d(2, 16, 1), nn.BatchNorm2d(16), nn.Tanh(), nn.Conv2d(16, 16, 3, padding=1)),
            *(nn.BatchNorm2d(16), nn.AdaptiveAvgPool2d(side)),
        )
        self.head = nn.Linear(16 * side**2, 3)

    def forward(self, x):
        return self.head(self.body(x).view(x.size(0), -1))


@pytest.mark.parametrize("side", [1, 2])
def test_our_convolutions_give_torch_s_virtual_batch(side):
    module, clients, rows = Wide(side), random_clients((2, 5, 5)), torch.randn(20, 2, 5, 5)
    x, gradient = 0.3 * torch.randn(2, 2, 1, sum(p.numel() for p in module.parameters()))
    ours, torch_s = (
        VirtualBatch(network(module, clients, engine=name).network, rows)
        for name in ("grouped", "loop")
    )
    assert ours._is_channels_last == (side == 1 and winograd.supports(module.body[3]))
    torch.testing.assert_close(ours.statistics(x), torch_s.statistics(x), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(ours.through(gradient), torch_s.through(gradient), atol=1e-4, rtol=0)


def test_virtual_inputs_have_the_pooled_mean_spread_and_neighbours_correlation(monkeypatch):
    monkeypatch.setattr(inputs, "_ROWS", 4000)
    white = torch.randn(1200, 1, 6, 6, generator=torch.Generator().manual_seed(0))
    images = (white + white.roll(1, 3)) * torch.linspace(1, 3, 6)[:, None] + torch.arange(6.0)
    images[..., 0, 0] = 7
    clients = Clients(Examples(images, torch.zeros(1200).long()), (200, 1000), range(2), False)
    potential = network(nn.Sequential(nn.Flatten(), nn.Linear(36, 3)), clients)
    found = inputs.virtual_inputs(serving(potential), images, seed=0)
    # Five standard errors of 4,000 rows.
    assert ((found.mean(0) - images.mean(0)).abs() <= 0.08 * images.std(0) + 1e-6).all()
    torch.testing.assert_close(found.std(0), images.std(0), rtol=0.06, atol=1e-6)
    correlations = torch.corrcoef(found[:, 0, [3, 3, 4], [2, 3, 2]].T)[0, 1:]
    assert correlations.tolist() == pytest.approx([0.5, 0], abs=0.08)


@pytest.mark.parametrize("kind", ["new", "trained", "without convolutions"])
def test_only_a_new_convolutional_model_takes_its_statistics_from_a_virtual_batch(kind):
    begin = nn.Conv1d(20, 30, 1), nn.Flatten()
    if kind == "without convolutions":
        begin = nn.Flatten(), nn.Linear(20, 30)
    module = nn.Sequential(*begin, nn.BatchNorm1d(30), nn.Tanh(), nn.Linear(30, 3))
    if kind == "trained":
        module[0].weight.data += torch.randn(30, 1, 1) * torch.randn(20, 1)
    clients = [(torch.randn(30, 20, 1), torch.arange(30) % 3) for _ in range(2)]
    run = fl.sample(module, clients, iterations=20, thinning=1, chains=1)
    first, last = (run.state_dict(draw=draw)["2.running_mean"] for draw in (0, -1))
    assert torch.equal(first, last) == (kind != "new")
    assert ("of a virtual batch" in repr(run)) == (kind == "new")


def test_a_run_with_a_virtual_batch_resumes_bit_for_bit():
    clients = [(torch.randn(9, 2, 4, 4), torch.arange(9) % 3) for _ in range(2)]
    module, options = normalised(), {"iterations": 20, "chains": 2, "burn_in": 4, "thinning": 2}
    whole = fl.sample(module, clients, **options)
    fl.sample(module, clients, folder="run", **options | {"iterations": 10})
    parts = fl.sample(module, clients, folder="run", resume=True, **options)
    assert torch.equal(parts.predict(clients[0][0]), whole.predict(clients[0][0]))
