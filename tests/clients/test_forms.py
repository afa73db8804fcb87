"""Every method of a run, on every form of data that `sample` takes."""

import functools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import BatchSampler, DataLoader, SequentialSampler, TensorDataset

import fedlangevin as fl
from fedlangevin.networks import adaptation, chunks
from tests.clients.problems import blobs, mlp, quickly

X, Y = blobs(21, 0)
TOKENS = torch.randint(1, 6, (21, 5), generator=torch.Generator().manual_seed(0))
SEQUENCES = [row[: 2 + index % 4] for index, row in enumerate(TOKENS)]
PADDED = pad_sequence(SEQUENCES, True)
TAGS = [row % 3 for row in SEQUENCES]
PADDED_TAGS = pad_sequence(TAGS, True, -100)
IGNORING = fl.Categorical(ignore_index=-100)


class Examples(torch.utils.data.Dataset):
    def __init__(self, examples):
        self.examples = list(examples)

    def __len__(self):
        return len(self.examples)

    def __getitem__(self, row):
        return self.examples[row]


class Unjoinable(torch.Tensor):
    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        assert function is not torch.cat
        return super().__torch_function__(function, types, args, kwargs or {})


class Tagger(nn.Module):
    def __init__(self, finish="tokens"):
        super().__init__()
        self.embedding, self.head = nn.Embedding(6, 4, padding_idx=0), nn.Linear(4, 3)
        self.finish = finish

    def forward(self, tokens):
        if self.finish == "sum":
            return self.head(self.embedding(tokens).sum(1))
        logits = self.head(self.embedding(tokens))
        return logits.transpose(1, 2) if self.finish == "transposed" else logits


def stacking(batch):
    return pad_sequence([x for x, _ in batch], True), torch.stack([y for _, y in batch])


def padding(batch):
    return pad_sequence([x for x, _ in batch], True), pad_sequence(
        [y for _, y in batch], True, -100
    )


def of_dicts(batch):
    tokens, labels = stacking([(example["tokens"], example["labels"]) for example in batch])
    return {"tokens": tokens, "labels": labels}


def of_objects(batch):
    return stacking([(example.tokens, example.label) for example in batch])


def dense(x, y):
    data = TensorDataset(x, y)
    batches = BatchSampler(SequentialSampler(data), 8, drop_last=True)
    return [
        (x, y),
        [x.numpy(), y.numpy()],
        (x.as_subclass(Unjoinable), y.as_subclass(Unjoinable)),
        Examples(zip(x.as_subclass(Unjoinable), y, strict=True)),
        DataLoader(data, batch_sampler=batches),
        DataLoader(data, batch_size=None, sampler=batches),
    ]


def ragged(labels, collate):
    pairs = list(zip(SEQUENCES, labels, strict=True))
    return [
        pairs,
        tuple(pairs),
        list(map(list, pairs)),
        (SEQUENCES, labels),
        Examples(pairs),
        DataLoader(pairs, 4, shuffle=True, collate_fn=collate),
    ]


WORDS, SOME = np.array(list("abc"))[Y], Y.where(torch.arange(21) % 4 > 0, -100)
SEVERAL, SUMMED = (X[:, :3] > 0).float(), functools.partial(Tagger, "sum")
DICTS = [{"tokens": x, "labels": y} for x, y in zip(SEQUENCES, Y, strict=True)]
OBJECTS = [SimpleNamespace(tokens=x, label=y) for x, y in zip(SEQUENCES, Y, strict=True)]
# For each kind: the model, the options, the plain inputs and targets, and the forms.
KINDS = {
    "classes": (mlp, {}, X, Y, dense(X, Y)),
    "text": (mlp, {}, X, Y, [(X, list(WORDS)), Examples(zip(X, WORDS.tolist(), strict=True))]),
    "ignored": (mlp, {"likelihood": IGNORING}, X, SOME, dense(X, SOME)[::4]),
    "several": (mlp, {"likelihood": fl.Bernoulli()}, X, SEVERAL, dense(X, SEVERAL)[::4]),
    "sparse": (lambda: nn.Linear(4, 3), {}, X.to_sparse(), Y, [(X.to_sparse(), Y)]),
    "keywords": (
        Tagger,
        {"likelihood": IGNORING},
        {"tokens": PADDED},
        PADDED_TAGS,
        [{"tokens": PADDED, "labels": PADDED_TAGS}],
    ),
    "transposed": (
        lambda: Tagger("transposed"),
        {"likelihood": IGNORING},
        PADDED,
        PADDED_TAGS,
        [(PADDED, PADDED_TAGS)],
    ),
    "ragged": (SUMMED, {"collate_fn": stacking}, PADDED, Y, ragged(Y, stacking)),
    "tags": (
        Tagger,
        {"collate_fn": padding, "likelihood": IGNORING},
        PADDED,
        PADDED_TAGS,
        ragged(TAGS, padding)[::3],
    ),
    "dicts": (
        SUMMED,
        {"collate_fn": of_dicts},
        {"tokens": PADDED},
        Y,
        [DICTS, {"tokens": SEQUENCES, "labels": Y}],
    ),
    "objects": (SUMMED, {"collate_fn": of_objects}, PADDED, Y, [OBJECTS, Examples(OBJECTS)]),
}


@functools.cache
def run_of(kind):
    model, options, _, _, forms = KINDS[kind]
    return quickly(model, [forms[0]], chains=2, thinning=3, **options)


def answers(run, data):
    sets = run.conformal({"north": data}, 0.8)
    return {
        "predict": run.predict(data),
        "draws": run.predict_draws(data),
        "entropy": run.uncertainty(data)["entropy"],
        "nll": run.evaluate(data)["nll"],
        "by client": run.evaluate_clients({"north": data}).loc["north", "nll"],
        "threshold": sets.threshold,
        "sets": sets.predict(data),
        "coverage": sets.evaluate_clients({"north": data}).loc["north", "coverage"],
    }


@pytest.mark.parametrize("kind", KINDS)
def test_each_method_answers_alike_for_each_form(kind):
    run, (_, _, x, y, forms) = run_of(kind), KINDS[kind]
    expected, own = answers(run, (x, y)), run.personalise(x, y)
    assert expected["nll"] == pytest.approx(run.evaluate(x, y)["nll"])
    assert own.evaluate(x, y)["nll"] < expected["nll"]
    for form in forms:
        torch.testing.assert_close(answers(run, form), expected, atol=1e-5, rtol=2e-3)
    torch.testing.assert_close(
        run.personalise(forms[-1]).predict(x), own.predict(x), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("kind", "inputs", "labels"),
    [
        ("ragged", SEQUENCES, Y),
        ("ragged", tuple(SEQUENCES), Y),
        ("ragged", Examples(SEQUENCES), Y),
        ("tags", SEQUENCES, TAGS),
        ("dicts", [{"tokens": x} for x in SEQUENCES], Y),
        ("dicts", {"tokens": SEQUENCES}, Y),
    ],
)
def test_a_collate_fn_that_needs_labels_serves_inputs_without_them(kind, inputs, labels):
    run, (_, _, x, y, _) = run_of(kind), KINDS[kind]
    torch.testing.assert_close(run.predict(inputs), run.predict(x), atol=1e-5, rtol=0)
    assert run.evaluate(inputs, labels)["nll"] == pytest.approx(run.evaluate(x, y)["nll"], 1e-5)
    with pytest.raises(fl.InputError, match="no targets"):
        run.evaluate(inputs)


def test_a_list_of_two_is_two_examples_or_a_pair():
    run = run_of("ragged")
    assert len(run.predict([SEQUENCES[0], SEQUENCES[4]])) == 2
    assert len(run.predict([SEQUENCES, Y])) == 21
    assert run.evaluate([SEQUENCES, Y]) == run.evaluate((SEQUENCES, Y))
    assert run_of("objects").evaluate(OBJECTS[:2]) == run_of("objects").evaluate(
        Examples(OBJECTS[:2])
    )


@pytest.mark.parametrize("kind", ["ignored", "several", "keywords", "transposed"])
def test_the_threshold_is_a_quantile_of_each_example_s_worst_label(kind):
    run, (_, _, x, y, _) = run_of(kind), KINDS[kind]
    sets, p = run.conformal([(x, y)], 0.7), run.predict(x)
    p = torch.stack([1 - p, p], -1) if kind == "several" else p
    assert torch.equal(sets.predict(x), -p.log() <= sets.threshold)
    p = (p.transpose(1, 2) if kind == "transposed" else p).reshape(
        21, -1, 2 if kind == "several" else 3
    )
    worst = sorted(
        max(
            -math.log(row[int(label)])
            for row, label in zip(rows, labels, strict=True)
            if label >= 0
        )
        for rows, labels in zip(p, y.reshape(21, -1), strict=True)
        if labels.max() >= 0
    )
    rank = math.ceil(0.7 * (len(worst) + 1))
    assert sets.threshold == pytest.approx(worst[rank - 1], rel=2e-3)
    assert sets.evaluate_clients([(x, y)])["coverage"][0] >= rank / len(worst)


def test_ignored_labels_count_as_no_examples():
    run, kept, nothing = run_of("ignored"), (X[SOME >= 0], Y[SOME >= 0]), (X, Y * 0 - 100)
    sets = run.conformal({"north": (X, SOME), "south": nothing}, 0.8)
    assert sets.threshold == run.conformal([kept], 0.8).threshold
    table = sets.evaluate_clients({"south": nothing, "north": kept})
    assert list(table["size"].isna()) == [True, False]
    torch.testing.assert_close(*(run.personalise(d).predict(X) for d in ((X, SOME), kept)))


@pytest.mark.parametrize("kind", ["classes", "tags"])
def test_chunks_change_no_answer(kind, monkeypatch):
    run, data = run_of(kind), KINDS[kind][-1][0]

    def both():
        sets = run.conformal([data, data], 0.8)
        return sets.threshold, sets.predict(data), run.personalise(data).predict(data)

    whole = both()
    monkeypatch.setattr(chunks, "MOST_OUTPUTS", 40)
    monkeypatch.setattr(adaptation, "AT_ONCE", 150)
    torch.testing.assert_close(both(), whole, atol=1e-5, rtol=2e-3)
