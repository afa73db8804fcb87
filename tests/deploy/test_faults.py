"""Bad replies, bad orders and lost sites, on a link that the test controls."""

import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from fedlangevin.deploy import transport as deployed
from fedlangevin.federation import messages, tasks
from fedlangevin.federation.messages import bytes_of
from fedlangevin.runs import feasibility
from fedlangevin.samplers.runtime.differences import compressed
from tests.deploy.in_memory import assert_same_draws

CPU = torch.device("cpu")
FALD = "sampler=fald sampler.p_c=0.5 run.checkpoint_every=20"


def at_position(count, spoil):
    """A network on which site-2's `count`-th position in the sampling, and all after, is spoilt."""
    seen = []

    def carry(name, request, agent):
        reply, order = agent.answer(request), messages.decode(request, CPU).get("order", [""])
        seen.extend([1] * (name == "site-2" and order[0] == "client_position"))
        return (
            spoil(messages.decode(reply, CPU)) if name == "site-2" and len(seen) >= count else reply
        )

    return carry


def with_answer(change):
    return lambda reply: messages.encode(reply | {"answer": change(reply["answer"])})


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (with_answer(lambda x: x[..., :1]), "the wrong shape"),
        (with_answer(lambda x: x.double()), "another shape"),
        (with_answer(lambda x: "text"), "no row"),
        (with_answer(lambda x: x * torch.nan), "NaN"),
        (with_answer(lambda x: x * torch.inf), "NaN or infinity"),
        (with_answer(lambda x: x.repeat(1, 1, 10_000)), "run.largest_reply"),
        (lambda reply: messages.encode(reply | {"round": reply["round"] - 1}), "answered round"),
        (lambda reply: b"\x80\x04not a message", "cannot be read"),
        (lambda reply: None, "does not answer"),
    ],
)
def test_a_bad_reply_is_refused(spoil, cause, arrays, network, command, monkeypatch):
    monkeypatch.setattr(deployed, "_SILENCE", 0.3)
    network.carry, line = at_position(1, spoil), "transport=deployed run.largest_reply=1"
    said = command(arrays, FALD, line, status=3 if "NaN" in cause else 1)
    assert cause in said and "Site 'client_1'" in said and "client_0" not in said


@pytest.mark.parametrize("answer, status", [(torch.zeros(3), 1), (None, 3)])
@pytest.mark.slow
def test_after_a_bad_reply_the_run_resumes_to_the_same_draws(
    answer, status, arrays, network, command
):
    command(arrays, FALD, "hydra.run.dir=one")
    spoil = with_answer(lambda x: x * torch.nan if answer is None else answer)
    honest, network.carry = network.carry, at_position(25, spoil)
    command(arrays, FALD, "transport=deployed hydra.run.dir=many", status=status)
    network.carry = honest
    assert "Resuming at iteration" in command("resume=many")
    assert_same_draws("one", "many")


@pytest.mark.slow
def test_a_reply_that_is_lost_is_sent_again_and_not_worked_out_twice(arrays, network, command):
    calls = iter(range(10**6))

    def lossy(name, request, agent):
        reply = agent.answer(request)
        return None if next(calls) % 29 == 5 else reply

    network.carry = lossy
    command(arrays, FALD, "hydra.run.dir=one")
    command(arrays, FALD, "hydra.run.dir=many transport=deployed")
    assert_same_draws("one", "many")


def test_a_site_obeys_only_listed_orders(arrays, network, command):
    command(arrays, FALD, "transport=deployed")
    unlisted = {task.__name__ for task, declared in tasks.DECLARED if not declared.when_deployed}
    unlisted = (unlisted | {"enrol", "client_start", "client_unknown", "open"}) - {"client_update"}
    assert "surrender_data" in unlisted
    for number, task in enumerate(sorted(unlisted), 10**6):
        request = messages.encode({"round": number, "pending": [], "order": (task,)})
        reply = messages.decode(network.agents["site-1"].answer(request), CPU)
        assert reply == {"round": number, "failure": f"it takes no order {task!r}."}


def test_the_cause_of_a_site_s_failure_stays_at_the_site(hospitals, network, command):
    header, first, *rest = hospitals[1].read_text().splitlines()
    hospitals[1].write_text("\n".join([header, first + ",a secret,more", *rest]))
    line = "experiment=regression data.file=hospitals/*.csv data.formula=outcome~age"
    said = command(line, "transport=deployed", status=2)
    assert f"Site {hospitals[1].stem!r} cannot go on: its administrator has the cause" in said
    assert hospitals[1].name in network.kits["site-2"].failure_file.read_text()


@given(st.integers(2, 8), st.integers(1, 700), st.integers(0, 100))
def test_a_rounded_message_crosses_unchanged_in_the_bytes_that_a_simulation_counts(bits, d, seed):
    values = torch.randn(2, 1, d, generator=torch.Generator().manual_seed(seed))
    values[0] *= seed % 2
    message = compressed(values, bits)
    content = messages.encode(message)
    assert torch.equal(messages.decode(content, CPU).values, message.values)
    assert 0 <= len(content) - bytes_of(message, 1) < 500


def test_a_job_holds_no_path_and_a_site_checks_its_file(hospitals, command):
    from fedlangevin.cli.deploy import main

    line = "experiment=regression data.formula=outcome~age+smoker"
    command("job study north,south", line, entry=main)
    for file in filter(Path.is_file, Path("study").rglob("*")):
        assert str(Path.cwd()).encode() not in file.read_bytes()
    assert "rows have all of" in command("check study", hospitals[0], entry=main)
    Path("other.csv").write_text("outcome,age\n1,50\n0,60\n")
    assert "'smoker'" in command("check study other.csv", entry=main, status=2)
    assert "never overwritten" in command("job study north,south", line, entry=main, status=2)
    assert "startup kit" in command("join study --data", hospitals[0], entry=main, status=2)


def test_a_site_that_draws_other_noise_is_refused(arrays, network, command, monkeypatch):
    monkeypatch.setitem(tasks._FUNCTIONS, "shared_noise", changed := lambda site: [0.5] * 8)
    changed.declaration = feasibility.shared_noise.declaration
    said = command(arrays, "sampler=fald transport=deployed", status=2)
    assert "Site 1 draws other random numbers" in said


def test_a_site_keeps_its_own_state(arrays, network, command):
    command(arrays, "sampler=fed_sghmc transport=deployed hydra.run.dir=run")
    at_server = safetensors.torch.load_file("run/checkpoint.safetensors")
    at_site = safetensors.torch.load_file(next(Path("run/site_states").rglob("*.safetensors")))
    assert "x" in at_site and not {f"sampler.{name}" for name in at_site} & at_server.keys()


@pytest.mark.slow
def test_a_site_s_own_process_knows_every_task():
    code = (
        "import fedlangevin.deploy.agent, fedlangevin.federation.tasks as t\n"
        "known = {*t._FUNCTIONS}\n"
        "import fedlangevin.api; assert known == {*t._FUNCTIONS}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
