"""The C++ kernels against torch's own arithmetic."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fedlangevin as fl
from fedlangevin.kernels import compiler, steps, winograd
from fedlangevin.models import mlp
from fedlangevin.randomness import Stream
from fedlangevin.samplers.adaptation.local_sgd import QuantisedLocalSGD
from fedlangevin.samplers.runtime.differences import compressed
from tests.small_problems import draws, network, random_clients

pytestmark = pytest.mark.skipif(compiler.load() is None, reason="there is no C++ compiler")
D = 2**15 + 3


@pytest.mark.skipif(not compiler.has_wide_vectors(), reason="it needs AVX2")
@given(
    st.tuples(st.integers(1, 19), st.integers(1, 3), st.integers(1, 11), st.integers(1, 11)),
    st.tuples(*[st.sampled_from([16, 32, 48, 64])] * 2),
    st.booleans(),
)
def test_winograd_s_convolution_and_its_gradients(sizes, channels, has_bias):
    (examples, groups, *image), (inputs, outputs) = sizes, channels
    torch.manual_seed(0)
    shapes = (examples, groups * inputs, *image), (groups, outputs, inputs, 3, 3), (groups, outputs)
    x, weight, bias = (torch.randn(shape, requires_grad=True) for shape in shapes)
    found = winograd.Convolution.apply(x, weight, bias if has_bias else None)
    wanted = F.conv2d(
        x, weight.flatten(0, 1), bias.flatten() if has_bias else None, 1, 1, 1, groups
    )
    outer, leaves = torch.randn_like(wanted), (x, weight, bias)[: 2 + has_bias]
    both = ((y, *torch.autograd.grad(y, leaves, outer)) for y in (found, wanted))
    for ours, theirs in zip(*both, strict=True):
        assert (ours - theirs).norm() < 2e-5 * theirs.norm()


def test_the_grouped_engine_with_winograd_gives_the_loop_s_gradient():
    torch.manual_seed(0)
    body = [
        nn.Conv2d(16, 32, 3, padding=1),
        nn.BatchNorm2d(32),
        nn.Tanh(),
        nn.Conv2d(32, 16, 3, padding=1),
    ]
    module, data = nn.Sequential(*body, nn.Flatten(), nn.Linear(480, 3)), random_clients((16, 5, 6))
    assert winograd.supports(body[0]) == compiler.has_wide_vectors()
    grouped, loop = (network(module, data, engine=name) for name in ("grouped", "loop"))
    x = loop.network.model.initial[0] + 0.02 * torch.randn(2, 3, loop.dimension)
    assert (grouped.full_gradient(x) - loop.full_gradient(x)).norm() < 2e-5 * loop.full_gradient(
        x
    ).norm()


@given(st.integers(0, 10**6), st.integers(0, 2), st.integers(1, 3), st.integers(0, 1))
def test_normals_are_the_inverse_distribution_function_of_numpy_s_words(step, first, chains, more):
    stream, d = Stream(3, "noise", 3, range(first, 3)), D + more
    found = stream.normal_like(step, torch.empty(chains, 1, d))
    integers = stream.words(step, (chains * d + 1) // 2).view("int32")[:, : chains * d]
    uniforms = (torch.from_numpy(integers).float() * ((1 - 2.0**-24) * 2.0**-31)).double()
    wanted = torch.special.ndtri((uniforms + 1) / 2).view(-1, chains, d).transpose(0, 1)
    assert steps.supports(found)
    torch.testing.assert_close(found.double(), wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("bits", [2, 4, 16])
def test_a_rounded_move_is_torch_s_bit_for_bit(bits):
    torch.manual_seed(0)
    x, anchor = torch.randn(2, 3, D), torch.randn(2, 1, D)
    x[0, 0], x[1, 1, 200] = anchor[0, 0], torch.nan
    wanted, before = compressed(x - anchor, bits), x.clone()
    found = (*steps.send(x, anchor, wanted.levels, 128), x)
    expected = wanted.values, wanted.units, before - wanted.values
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "sampler",
    [
        fl.FALD(step_size=1e-4, p_c=0.5, tau=0.5),
        fl.VRFALDStar(step_size=1e-4, p_c=0.5, q_c=0.3),
        fl.FedSGHMC(step_size=1e-5, p_c=0.5),
        fl.FedSGHMC(p_c=0.5, bits=32, temperature=1e-3),
        QuantisedLocalSGD(step_size=1e-4, batch_size=4, local_steps=2, clip=0.1, bits=16),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
@pytest.mark.parametrize("engine", ["compiled", "grouped"])
def test_a_chain_is_the_same_without_the_kernels(sampler, engine, monkeypatch):
    torch.manual_seed(0)
    module = mlp((64,), 3, (500,))
    del module[2]  # Rounding can move a ReLU across its kink.
    potential = network(module, random_clients((64,)), engine=engine)
    start = potential.network.model.initial[0]
    assert steps.supports(start[None, None])
    found = draws(sampler, potential, 2, 50, 40) - start
    monkeypatch.setattr(steps, "supports", lambda *_: False)
    wanted = draws(sampler, potential, 2, 50, 40) - start
    assert 0 < (found - wanted).norm() < 2e-3 * wanted.norm()
