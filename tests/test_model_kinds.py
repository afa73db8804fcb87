"""One model of each kind that the manual names, from `sample` to `to_module`.

The answer is always the user's own module, loaded with each draw and called in the plain way.
"""

import copy
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune, rnn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import fedlangevin as fl

_SOURCE = torch.Generator().manual_seed(0)
ROWS, READINGS = torch.randn(12, 4, generator=_SOURCE), torch.randn(12, 5, 3, generator=_SOURCE)
IMAGES = torch.randn(12, 1, 28, 28, generator=_SOURCE)
PHOTOS = torch.randn(12, 3, 16, 16, generator=_SOURCE)
TOKENS, LENGTHS = torch.randint(6, (12, 5), generator=_SOURCE), torch.arange(12) % 5 + 1
TEXT = {"input_ids": TOKENS, "attention_mask": (torch.arange(5) < LENGTHS[:, None]).long()}
LABELS = torch.arange(12) % 3


class Net(nn.Module):
    """Layers by name, and a function of the module and its inputs."""

    def __init__(self, function, **layers):
        super().__init__()
        self.function = function
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def dense(*middle, first=lambda layer: layer):
    return nn.Sequential(first(nn.Linear(4, 4)), *middle, nn.Tanh(), nn.Linear(4, 3))


def of_dense(function):
    return Net(function, first=nn.Linear(4, 4), last=nn.Linear(4, 3))


def recurrent(kind, function, **options):
    layer = kind(3, 4, batch_first=True, **options)
    return Net(function, layer=layer, head=nn.Linear(4, 3))


def last_state(net, sequences):
    state = net.layer(sequences)[1]
    return net.head((state[0] if isinstance(state, tuple) else state)[-1])


def packing(net, readings, lengths):
    return last_state(net, rnn.pack_padded_sequence(readings, lengths, True, False))


def flattening(net, readings, lengths):
    net.layer.flatten_parameters()
    return packing(net, readings, lengths)


def remembering(net, x):
    """It keeps what it last used, as a model does for a later plot."""
    net.seen = {"weight": net.first.weight, "features": (features := net.first(x))}
    net.transposed = net.last.weight.T
    return features @ net.transposed


def by_sign(x):
    """A branch on the data, which only the loop engine can run."""
    return torch.stack([row if row[0] > 0 else -row for row in x])


def checkpointed(net, x):
    return net.last(checkpoint(net.first, x, use_reentrant=False))


def embedding(**options):
    return nn.Sequential(nn.Embedding(6, 2, **options), nn.Flatten(), nn.Linear(10, 3))


def tied():
    model = dense(nn.Tanh(), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    return model


def attention():
    layer = nn.TransformerEncoderLayer(3, 1, 4, batch_first=True)
    return nn.Sequential(layer, nn.Flatten(), nn.Linear(15, 3))


def frozen(layer):
    return layer.requires_grad_(False)


def timm_head():
    model = frozen(pytest.importorskip("timm").create_model("test_resnet", num_classes=3))
    model.get_classifier().requires_grad_()
    return model


def bert():
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 4, "intermediate_size": 4, "max_position_embeddings": 5}
    config = transformers.BertConfig(
        vocab_size=6, num_hidden_layers=1, num_attention_heads=1, num_labels=3, **sizes
    )
    return transformers.BertForSequenceClassification(config)


def lora():
    peft = pytest.importorskip("peft")
    return peft.get_peft_model(bert(), peft.LoraConfig(task_type="SEQ_CLS", r=2))


class Kind(NamedTuple):
    build: Callable
    inputs: object = ROWS
    collate: Callable | None = None
    """For a list of examples of unequal length: what makes the module's inputs of them."""


RAGGED = [readings[:length] for readings, length in zip(READINGS, LENGTHS, strict=True)]
KINDS = {
    "linear": Kind(partial(nn.Linear, 4, 3)),
    "dense": Kind(dense),
    "float64": Kind(lambda: dense().double(), ROWS.double()),
    "batch_norm": Kind(lambda: dense(nn.BatchNorm1d(4))),
    "frozen_batch_norm": Kind(lambda: dense(frozen(nn.BatchNorm1d(4)))),
    "dropout": Kind(lambda: dense(nn.Dropout(0.3))),
    "functional_dropout": Kind(
        partial(of_dense, lambda net, x: net.last(F.dropout(net.first(x), 0.3, net.training)))
    ),
    "tied": Kind(tied),
    "used_twice": Kind(partial(of_dense, lambda net, x: net.last(net.first(net.first(x))))),
    "unused": Kind(partial(of_dense, lambda net, x: net.last(x))),
    "branching": Kind(partial(of_dense, lambda net, x: net.last(net.first(by_sign(x))))),
    "checkpointed": Kind(partial(of_dense, checkpointed)),
    "remembering": Kind(partial(of_dense, remembering)),
    "remembering_in_a_loop": Kind(partial(of_dense, lambda net, x: remembering(net, by_sign(x)))),
    "tuple": Kind(partial(of_dense, lambda net, x: (net.last(net.first(x)), x))),
    "logits": Kind(partial(of_dense, lambda net, x: SimpleNamespace(logits=net.last(x)))),
    "head": Kind(partial(dense, first=frozen)),
    "frozen_spectral_norm": Kind(
        partial(dense, first=lambda layer: frozen(parametrizations.spectral_norm(layer)).eval())
    ),
    "weight_norm": Kind(partial(dense, first=parametrizations.weight_norm)),
    "pruned": Kind(partial(dense, first=lambda layer: prune.l1_unstructured(layer, "weight", 3))),
    "compiled": Kind(lambda: torch.compile(dense(), backend="eager")),
    "sparse": Kind(dense, ROWS.relu().to_sparse()),
    "embedding": Kind(partial(embedding, padding_idx=0, max_norm=0.5), TOKENS),
    "attention": Kind(attention, READINGS),
    "lstm": Kind(partial(recurrent, nn.LSTM, last_state), READINGS),
    "gru": Kind(partial(recurrent, nn.GRU, last_state), READINGS),
    "packed_rnn": Kind(partial(recurrent, nn.RNN, packing), (READINGS, LENGTHS)),
    "packed_gru": Kind(partial(recurrent, nn.GRU, packing), (READINGS, LENGTHS)),
    "packed_lstm": Kind(partial(recurrent, nn.LSTM, packing), (READINGS, LENGTHS)),
    "deep_packed_lstm": Kind(
        partial(recurrent, nn.LSTM, flattening, num_layers=2, dropout=0.2, bidirectional=True),
        (READINGS, LENGTHS),
    ),
    "ragged": Kind(
        partial(recurrent, nn.GRU, last_state),
        RAGGED,
        partial(rnn.pack_sequence, enforce_sorted=False),
    ),
    "lenet5": Kind(lambda: fl.models.lenet5((1, 28, 28), 3), IMAGES),
    "resnet20": Kind(lambda: fl.models.resnet20((3, 16, 16), 3), PHOTOS),
    "timm_head": Kind(timm_head, PHOTOS),
    "hugging_face": Kind(bert, TEXT),
    "lora": Kind(lora, TEXT),
}
SLOW = {"compiled", "lenet5", "resnet20", "timm_head", "hugging_face", "lora"}
METHODS = {
    "kronecker": {"sampler": fl.KroneckerSGHMC()},
    "fald": {
        "sampler": fl.FALD(step_size=1e-4, p_c=1),
        "warm_start": fl.FederatedWarmStart(epochs=1),
    },
}
LENGTH = {"iterations": 7, "burn_in": 2, "thinning": 2}
"""A step follows the last draw, so the run ends with whatever a gradient leaves in the layers."""


def rows_of(inputs, rows):
    if isinstance(inputs, dict):
        return {name: values[rows] for name, values in inputs.items()}
    if isinstance(inputs, tuple):
        return tuple(values[rows] for values in inputs)
    return inputs.to_dense()[rows].to_sparse() if getattr(inputs, "is_sparse", 0) else inputs[rows]


def logits_of(model, inputs):
    if isinstance(inputs, dict):
        return model(**inputs).logits
    outputs = model(*inputs) if type(inputs) is tuple else model(inputs)
    return outputs[0] if isinstance(outputs, tuple) else getattr(outputs, "logits", outputs)


@torch.no_grad()
def plain_predictions(run, model, inputs):
    """Each draw's probabilities, from a module that fedlangevin has never touched."""
    chains, draws, _ = run.samples().shape
    each = []
    for chain, draw in torch.cartesian_prod(torch.arange(chains), torch.arange(draws)).tolist():
        model.load_state_dict(run.state_dict(draw, chain))
        each.append(logits_of(model.eval(), inputs).double().softmax(1))
    return torch.stack(each)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in KINDS]
)
def test_a_model_is_sampled_opened_and_served_as_its_draws_predict(name, method):
    build, inputs, collate = KINDS[name]
    model, options = build(), METHODS[method] | LENGTH
    before = copy.deepcopy(model.state_dict())
    clients = [(rows_of(inputs, rows), LABELS[rows]) for rows in (slice(7), slice(7, 12))]
    if collate:
        options["collate_fn"] = lambda pairs: (
            collate([x for x, _ in pairs]),
            torch.tensor([y for _, y in pairs]),
        )
    run = fl.sample(model, clients, chains=2, folder="run", progress=False, **options)
    assert_close(model.state_dict(), before, atol=0, rtol=0)

    batch = collate(inputs) if collate else inputs
    each = plain_predictions(run, build(), batch)
    assert (each[0] - each[-1]).abs().max() > 1e-4, "The draws must differ, or any one would pass."
    same = partial(assert_close, expected=each.mean(0), atol=1e-5, rtol=0)
    same(run.predict(inputs))
    for opened in (run, fl.load_run("run", model=model)):
        same(opened.predict(batch))
        # The copy shows that the module holds nothing which a pass has left behind.
        same(copy.deepcopy(opened.to_module())(batch))
