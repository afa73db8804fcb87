"""Attention and dropout on the `vmap` engine, against the loop, which runs torch's own."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from fedlangevin.networks.engines import folding
from tests.small_problems import network, random_clients

pytestmark = pytest.mark.filterwarnings("error")
LENGTH, WIDTH = 5, 8
EARLIER = torch.ones(LENGTH, LENGTH, dtype=torch.bool).tril()


class Attending(nn.Module):
    def __init__(self, attend, p):
        super().__init__()
        self.attend, self.p = attend, p
        self.project, self.head = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(LENGTH * WIDTH, 3)
        self.bias = nn.Parameter(torch.randn(4, LENGTH, LENGTH))

    def forward(self, x):
        def attention(*tensors, **options):
            return F.scaled_dot_product_attention(
                *tensors, dropout_p=self.p * self.training, **options
            )

        heads = self.project(x).unflatten(-1, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        return self.head(self.attend(attention, *heads, x, self.bias).flatten(1))


class Encoding(nn.Module):
    def __init__(self, options, p):
        super().__init__()
        self.options, self.head = options, nn.Linear(WIDTH, 3)
        self.layer = nn.TransformerEncoderLayer(WIDTH, 2, 6, p, "gelu", batch_first=True)

    def forward(self, x):
        return self.head(self.layer(x, **self.options(x)).mean(1))


class Weighing(nn.Module):
    """torch's layer as it is called by default, which returns the weights too."""

    def __init__(self, p):
        super().__init__()
        self.layer, self.head = nn.MultiheadAttention(WIDTH, 2, p), nn.Linear(WIDTH, 3)

    def forward(self, x):
        x = x.transpose(0, 1)
        return self.head(self.layer(x[:2], x, x)[0].mean(0))


def padding(x):
    return (x[..., 0] > 0) & (torch.arange(LENGTH) > 0)


CALLS = {
    "plain": lambda f, q, k, v, x, bias: f(q, k, v),
    "causal, scaled": lambda f, q, k, v, x, bias: f(q, k, v, is_causal=True, scale=2.0),
    "shared mask, blind query": lambda f, q, k, v, x, bias: f(q, k, v, EARLIER.tril(-1)),
    "each example's mask": lambda f, q, k, v, x, bias: f(q, k, v, ~padding(x)[:, None, None]),
    "learned mask": lambda f, q, k, v, x, bias: f(q, k, v, attn_mask=bias),
    "grouped queries": lambda f, q, k, v, x, bias: f(q, k[:, :2], v[:, :2], enable_gqa=True),
    "no heads": lambda f, q, k, v, x, bias: f(q.transpose(1, 2).flatten(2), x, x, EARLIER),
    "no batch": lambda f, q, k, v, x, bias: x * f(*bias[:3]).sum(1, keepdim=True),
    "windows": lambda f, q, k, v, x, bias: f(*(t.unflatten(1, (2, 2)) for t in (q, k, v))),
    "constant keys": lambda f, q, k, v, x, bias: f(q, torch.eye(LENGTH, 2), v),
}
LAYERS = {
    "layer": lambda x: {},
    "causal layer": lambda x: {"src_mask": ~EARLIER, "is_causal": True},
    "padded layer": lambda x: {"src_key_padding_mask": padding(x)},
}
MODELS = {
    **{name: lambda p, call=call: Attending(call, p) for name, call in CALLS.items()},
    **{name: lambda p, options=options: Encoding(options, p) for name, options in LAYERS.items()},
    "with weights": Weighing,
}


def problem(module, **options):
    potential = network(module, random_clients((LENGTH, WIDTH)), **options)
    noise = torch.randn(2, 3, potential.dimension, generator=torch.Generator().manual_seed(0))
    return (
        potential,
        potential.network.model.initial[0] + 0.1 * noise,
        potential.batches(0, 2, 4)(0),
    )


def results(potential, x, batch):
    by_example = potential.clipped_gradient(x, batch, 1.0)
    whole = potential.full_gradient(x), potential.full_gradient(x, seed=1), potential.value(x)
    return *potential.estimate(x, batch), by_example, *whole


@pytest.mark.parametrize("p", [0.0, 0.3])
@pytest.mark.parametrize("name", MODELS)
def test_attention_gives_the_loop_s_results_without_a_warning(name, p):
    torch.manual_seed(0)
    module = MODELS[name](p)
    # A named engine is refused if it fails, where `auto` would fall back to the loop.
    found, wanted = (results(*problem(module, engine=engine)) for engine in ("vmap", "loop"))
    for one, other in zip(found, wanted, strict=True):
        assert (one - other).norm() <= 1e-5 * other.norm()


@pytest.mark.parametrize("name", ["plain", "shared mask, blind query", "each example's mask"])
def test_a_batch_that_is_too_large_for_one_kernel_is_divided(name, monkeypatch):
    monkeypatch.setattr(folding, "_LARGEST_BATCH", 5)
    module = MODELS[name](0.0)
    problems = [problem(module, engine=engine) for engine in ("vmap", "loop")]
    found, wanted = (potential.gradient(x, batch) for potential, x, batch in problems)
    assert (found - wanted).norm() <= 1e-5 * wanted.norm()


@pytest.mark.parametrize("name", ["causal, scaled", "padded layer"])
def test_one_fused_call_serves_all_groups_and_no_weight_is_copied_for_each_example(name):
    calls = []

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "attention" in str(function) or "bmm" in str(function):
                calls.append(("attention" in str(function), len(args[0])))
            return function(*args, **(kwargs or {}))

    potential, x, batch = problem(MODELS[name](0.0))
    with Recording():
        potential.estimate(x, batch)
    groups, examples = batch.weights.shape
    assert [size for is_attention, size in calls if is_attention] == [groups * examples] * 2
    assert {size for is_attention, size in calls if not is_attention} == {groups}


@pytest.mark.parametrize("p", [0.0, 0.3])
def test_attention_runs_in_bfloat16(p):
    torch.manual_seed(0)
    module, gradients = MODELS["padded layer"](p), []
    for precision in ("full", "bfloat16"):
        potential, x, batch = problem(module, engine="vmap", precision=precision)
        gradients.append(potential.gradient(x, batch))
    exact, near = gradients
    assert 1e-5 < (near - exact).norm() / exact.norm() < 0.05


class Noisy(nn.Linear):
    def __init__(self, noise):
        super().__init__(LENGTH * WIDTH, 3)
        self.noise = noise

    def forward(self, x):
        return super().forward(self.noise(x, self.training).flatten(1))


@pytest.mark.parametrize(
    ("noise", "engine"),
    [
        (lambda x, training: F.dropout(x.mT, 0.3, training, inplace=True), "vmap"),
        (lambda x, training: F.dropout(x, 0.3), "vmap"),
        (lambda x, training: F.dropout1d(x, 0.3, training), "loop"),
        (lambda x, training: x * F.dropout(torch.ones(WIDTH), 0.3, training), "loop"),
        (lambda x, training: x + torch.randn_like(x) if training else x, "loop"),
    ],
)
def test_only_randomness_that_vmap_reproduces_leaves_the_loop(noise, engine):
    assert problem(Noisy(noise))[0].engine.name == engine
