"""Models of which only a part is sampled, and clients that do not fit in memory together."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import fedlangevin as fl
from fedlangevin.runs import feasibility
from fedlangevin.runs.storage import files
from tests.test_real_models import ROWS, STEP, X, Y, one_step, summed
from tests.test_streams import PLAIN, TEXTS, stepped

CLIENTS = [(X[rows], Y[rows]) for rows in ROWS]


class Counting(nn.Linear):
    examples = 0

    def forward(self, x):
        Counting.examples += len(x)
        return super().forward(x)


class Pretrained(nn.Module):
    """Its head is registered first, and its last block has a skip and a frozen layer."""

    def __init__(self, width=5, branches=False):
        super().__init__()
        self.head, self.branches = nn.Linear(5, 3), branches
        self.backbone = nn.Sequential(Counting(4, width), nn.Tanh(), nn.Linear(width, 5))
        self.block, self.after = nn.Linear(5, 5), nn.Linear(5, 5).requires_grad_(False)
        self.backbone.requires_grad_(False)
        self.block.requires_grad_(not branches)

    def forward(self, x):
        features = self.backbone(x.abs() if self.branches and x.isnan().any() else x).relu()
        return self.head(self.after(features + self.block(features)))


@pytest.mark.parametrize("branches", [False, True])
def test_frozen_layers_that_come_first_run_once(branches):
    model, counts = Pretrained(branches=branches), []
    run, wanted = one_step(model, CLIENTS), stepped(model, lambda m: summed(m(X)))
    assert_close(run.state_dict(), dict(wanted.state_dict()))
    assert_close(run.predict(X).float(), wanted(X).softmax(1))
    for iterations in (2, 30):
        Counting.examples = 0
        one_step(model, CLIENTS, iterations=iterations, test=(X, Y)).predict(X)
        counts.append(Counting.examples)
    assert counts[0] == counts[1]


def test_dropout_among_the_frozen_layers_is_still_drawn_anew(caplog):
    model = Pretrained()
    model.backbone[1] = nn.Dropout(0.5)
    first = one_step(model, CLIENTS, iterations=3).samples()
    assert "computed once" in caplog.text
    caplog.clear()
    model.register_forward_hook(lambda *_: None)  # Now it cannot be traced.
    assert_close(one_step(model, CLIENTS, iterations=3).samples(), first)
    assert "computed once" not in caplog.text


def test_large_frozen_weights_are_neither_copied_nor_stored_but_are_recognised():
    model = Pretrained(width=100_000)
    weight, before = model.backbone[2].weight, copy.deepcopy(model.state_dict())
    options = {"folder": "run", "resume": True, "prior": fl.GaussianPrior(0.1, mean="start")}
    run = fl.sample(model, CLIENTS, fl.FALD(p_c=1), **PLAIN | options)
    assert run._stored.network.model.module.backbone[2].weight.data_ptr() == weight.data_ptr()
    assert sum(path.stat().st_size for path in Path("run").rglob("*")) < weight.nbytes / 5
    assert_close(model.state_dict(), before)
    assert_close(fl.load_run("run", model=copy.deepcopy(model)).predict(X), run.predict(X))
    weight.data[0, 0] += 1
    for use in (
        lambda: run.predict(X),
        lambda: fl.load_run("run", model=model).predict(X),
        lambda: fl.sample(model, CLIENTS, fl.FALD(p_c=1), **PLAIN | options),
    ):
        with pytest.raises(fl.InputError, match="frozen weights are not those"):
            use()


def test_frozen_weights_that_are_random_are_stored():
    run = one_step(lambda: Pretrained(width=100_000), CLIENTS, folder="run")
    other = Pretrained(width=100_000)
    before = copy.deepcopy(other.state_dict())
    assert_close(fl.load_run("run", model=other).predict(X), run.predict(X))
    assert_close(other.state_dict(), before)


def test_features_come_from_the_weights_of_the_warm_start_s_file(blobs, command):
    Path("held.py").write_text("from tests.test_large_models import Pretrained")
    model, data = Pretrained(), np.load("blobs.npz")
    torch.save(model.state_dict(), "weights.pt")
    command(
        blobs,
        "model._target_=held.Pretrained warm_start=weights warm_start.file=weights.pt sampler=fald",
        "sampler.step_size=1e-12 hydra.run.dir=run",
    )
    run = fl.load_run("run", trust=True)
    wanted = model(torch.from_numpy(data["x"])).softmax(1)
    assert_close(run.predict(data["x"]).float(), wanted, atol=1e-3, rtol=0)
    gaps = torch.cdist(torch.from_numpy(np.load("run/predictions.npy")).float(), wanted)
    assert gaps.amin(1).max() < 2e-3


@pytest.mark.parametrize(
    "sampler", [fl.FedSGHMC(p_c=0.5, bits=32), fl.VRFALDStar(step_size=1e-3, p_c=0.5, tau=0.5)]
)
def test_clients_that_take_turns_give_the_same_chain_and_resume(sampler, monkeypatch, caplog):
    model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 3)).double()
    clients = [(X[rows], Y[rows]) for rows in torch.arange(9).tensor_split(5)]
    options = PLAIN | {
        "warm_start": fl.FederatedWarmStart(epochs=3),
        "iterations": 24,
        "burn_in": 12,
    }
    together = fl.sample(model, clients, sampler, **options)
    vector = 2 * 27 * 8
    room = vector * (6 + 4 * sampler.copies_per_client)
    monkeypatch.setattr(feasibility, "_free_memory", lambda _: room)
    monkeypatch.setattr(files, "_MOST_COPIED_BYTES", 0)
    fl.sample(model, clients, sampler, folder="run", **options | {"iterations": 16})
    in_turns = fl.sample(model, clients, sampler, folder="run", resume=True, **options)
    assert "groups of 2" in caplog.text
    modes = {path.stat().st_mode for path in Path("run").rglob("*.safetensors")}
    assert modes == {Path("run/run.json").stat().st_mode}
    assert_close(in_turns.samples(), together.samples())
    assert in_turns.metrics["bytes_up"] == together.metrics["bytes_up"]
    monkeypatch.setattr(feasibility, "_free_memory", lambda _: vector)
    with pytest.raises(fl.InputError, match="on 1 client"):
        fl.sample(model, clients, sampler, **options)


def test_clients_that_take_turns_keep_their_policy(monkeypatch, caplog):
    clients = [(x, torch.arange(9) // 4) for x in torch.randn(3, 9, 4).double()]
    sampler, policy = (
        fl.FALD(step_size=1e-3, p_c=0.5),
        fl.SitePolicy(least_rows=3, most_parameters=1),
    )
    room = 2 * 15 * 8 * (6 + 2 * sampler.copies_per_client)
    monkeypatch.setattr(feasibility, "_free_memory", lambda _: room)
    fl.sample(nn.Linear(4, 3).double(), clients, sampler, policy=policy, folder="run", **PLAIN)
    assert "take turns" in caplog.text
    assert not any(json.loads(Path("run/run.json").read_text())["label_counts"] or ())


def test_a_model_that_takes_one_size_of_batch_is_refused_before_the_warm_start():
    model = nn.Sequential(nn.Flatten(0), nn.Linear(12, 9), nn.Unflatten(0, (3, 3)))
    with pytest.raises(fl.InputError, match="any number of examples"):
        fl.sample(model, CLIENTS[::-1], folder="run")
    assert not Path("run/run.json").exists()


@pytest.mark.parametrize("part", ["head", "lora"])
def test_a_transformer_on_hugging_face_data_sets(part, caplog):
    transformers, peft, datasets = map(pytest.importorskip, ("transformers", "peft", "datasets"))
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "num_labels": 3}
    config = transformers.BertConfig(vocab_size=6, num_hidden_layers=1, **sizes)
    model = transformers.BertForSequenceClassification(config)
    model.bert.requires_grad_(False)
    if part == "lora":
        model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=2))
    model.eval()

    def padding(examples):
        texts = [torch.tensor(example["input_ids"]) + 1 for example in examples]
        tokens = nn.utils.rnn.pad_sequence(texts, True)
        labels = [example["label"] for example in examples]
        return {
            "input_ids": (tokens - 1).clamp(min=0),
            "attention_mask": tokens > 0,
            "labels": labels,
        }

    def logits(module):
        return torch.cat([module(input_ids=text[None]).logits for text in TEXTS])

    data = datasets.Dataset.from_dict({"input_ids": TEXTS, "label": ["abc"[y] for y in Y]})
    run = one_step(model, [data.select(range(9)[rows]) for rows in ROWS], collate_fn=padding)
    wanted = stepped(model, lambda m: summed(logits(m)))
    assert_close(run.state_dict(), dict(wanted.state_dict()))
    assert_close(run.predict(data).float(), logits(wanted).softmax(1))
    assert run.classes == ["a", "b", "c"] and ("computed once" in caplog.text) == (part == "head")


def test_a_hugging_face_data_set_of_one_shape():
    datasets, model = pytest.importorskip("datasets"), nn.Linear(4, 3)
    data = datasets.Dataset.from_dict({"input": X, "label": Y, "text": ["unused"] * 9})
    run = one_step(model, [data], test=data)
    assert_close(run.samples(), one_step(model, [(X, Y)]).samples())
    assert_close(run.predict(data.remove_columns("label")), run.predict({"input": X}))


@pytest.mark.parametrize(("part", "sampled"), [("head", 2), ("last_block", 5)])
def test_timm_on_the_command_line(part, sampled, command):
    pytest.importorskip("timm")
    pixels = np.random.default_rng(0).integers(256, size=(20, 8, 8), dtype=np.uint8)
    np.savez("images.npz", x=pixels, y=np.arange(20) % 2)
    said = command(
        "data=arrays data.file=images.npz partition.clients=2 model=timm model.pretrained=false",
        f"model.name=test_resnet model.size=32 model.sample={part} hydra.run.dir=run",
        f"sampler=fald sampler.step_size={STEP / 100} sampler.p_c=1 run.iterations=3",
        "warm_start=none prior.variance=0.1",
    )
    run = fl.load_run("run")
    assert "computed once" in said and len(run._stored.record["parameters"]) == sampled
    model = fl.models.timm((1, 8, 8), 2, "test_resnet", part, 32, pretrained=False)
    recipe, averaged = model.network.pretrained_cfg, 0
    mean, std = (torch.tensor(recipe[key])[:, None, None] for key in ("mean", "std"))
    images = (torch.from_numpy(pixels)[:, None] / 255 - mean) / std
    for draw in range(draws := run.samples().shape[1]):
        model.load_state_dict(run.state_dict(draw))
        averaged += model.network(nn.functional.interpolate(images, 32, mode="bilinear")).softmax(1)
    assert_close(run.predict(pixels).float(), averaged / draws)
