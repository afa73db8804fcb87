import dataclasses
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fedlangevin as fl
from fedlangevin import records
from fedlangevin.config import declarations
from fedlangevin.config.settings import Length
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.federation import tasks
from fedlangevin.federation.in_process import InProcess
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.runtime.chain import report_progress
from tests.runs.test_ranks import write_sites


@pytest.mark.parametrize(
    ("overrides", "arguments"),
    [
        ("", {}),
        (
            "sampler=sgld sampler.step_size=1e-3 warm_start=pooled prior.variance=0.3",
            {
                "sampler": fl.SGLD(step_size=1e-3),
                "warm_start": fl.PooledWarmStart(),
                "prior_variance": 0.3,
            },
        ),
    ],
)
def test_the_command_line_and_sample_give_the_same_draws(overrides, arguments, command):
    write_sites("sites", range(3))
    shared = "data=sites data.root=sites partition.clients=3 run.iterations=100 chains=2 seed=5"
    command(shared, overrides, "hydra.run.dir=run")
    files = [np.load(path) for path in sorted(Path("sites").iterdir())]
    *clients, test = [(file["x"].astype(np.float32), file["y"]) for file in files]
    options = {"iterations": 100, "chains": 2, "seed": 5, "test": test}
    by_call = fl.sample(lambda: fl.models.mlp((4,), 3), clients, **options | arguments)
    by_command = fl.load_run("run")
    assert torch.equal(by_call.samples(), by_command.samples())
    assert by_call.metrics | {"sampling_seconds": 0} == by_command.metrics | {"sampling_seconds": 0}


def test_the_command_line_reads_the_declarations_that_the_classes_have():
    for name, kind in declarations.kinds().items():
        real = getattr(importlib.import_module(kind.module), name)
        fields = dataclasses.fields(real) if dataclasses.is_dataclass(real) else ()
        declared = {f.name: f.default for f in fields if "meaning" in f.metadata}
        read = {key: entry.default for key, entry in kind.fields.items()}
        assert declared.items() <= read.items() <= {f.name: f.default for f in fields}.items(), name
    assert declarations.declared()["sampler.p_c"].default == fl.FALD().p_c


def test_the_server_s_sampler_has_no_data(blobs, command, monkeypatch):
    """What a federated sampler learns of the data comes through the transport, and is counted."""
    replies, carry, update = [], InProcess.sum, fl.FALD.server_update

    def checked(sampler, state, clients, steps):
        held = [*vars(sampler).values(), *vars(sampler.plan).values(), *vars(state).values()]
        assert sampler is not clients.site.sampler and not sampler.plan.block
        assert not any(isinstance(value, Potential | Clients | Examples) for value in held)
        replies.append("checked")
        return update(sampler, state, clients, steps)

    monkeypatch.setattr(InProcess, "sum", lambda *a: replies.append(a[1].__name__) or carry(*a))
    monkeypatch.setattr(fl.FALD, "server_update", checked)
    command(blobs, "sampler=fald warm_start=none hydra.run.dir=run")
    metrics = fl.load_run("run").metrics
    assert replies.count("client_position") == metrics["rounds"] <= replies.count("checked")
    # Two curvatures. The labels' counts and the record of the model's behaviour share a round.
    assert metrics["other_rounds"] == 2
    assert metrics["monitoring_rounds"] >= metrics["draws"] == replies.count("training_losses")


plain = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


@given(
    st.recursive(
        plain | st.builds(Length, st.integers(1, 9)) | st.builds(range, st.integers(0, 9)),
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(plain, inner),
        max_leaves=8,
    )
)
def test_a_message_arrives_as_it_was_sent(value):
    tensors, x = {}, torch.arange(3.0)
    described = records.split({"x": x, "value": value}, tensors, "message")
    tensors, described = records.unpack(records.pack(tensors, described))
    arrived = records.join(described, tensors)
    assert arrived["value"] == value and torch.equal(arrived["x"], x)


def test_a_task_is_asked_only_for_the_reply_that_it_declares():
    with pytest.raises(TypeError, match="report_progress sends each site's, not a sum"):
        InProcess().sum(report_progress)
    assert all(said.reveals for _, said in tasks.DECLARED if said.reply is not tasks.NOTHING)


def test_every_public_name_explains_each_of_its_arguments():
    named = [getattr(fl, name) for name in fl.__all__]
    named += [getattr(fl.models, name) for name in fl.models.__all__]
    for kind in (fl.Run, fl.Regression, fl.ConformalSets):
        named.remove(kind)
        named += [f for name, f in vars(kind).items() if name[0] != "_" and callable(f)]
    for thing in named:
        text = inspect.getdoc(thing)
        if not (isinstance(thing, type) and issubclass(thing, Exception)):
            for name in inspect.signature(thing).parameters.keys() - {"self"}:
                assert f"\n    {name}: " in text.partition("Args:")[2], (thing, name)
    assert min(len(entry.meaning.split()) for entry in declarations.declared().values()) >= 3
