"""What the command line fills in, and what it says of that."""

import logging
from importlib import metadata

import pytest
import yaml

from fedlangevin.cli.main import composed
from fedlangevin.config import defaults
from fedlangevin.config.advice import naming_arguments
from fedlangevin.config.declarations import CONFIGS
from fedlangevin.config.sampler_choice import Facts, choose_sampler
from fedlangevin.config.settings import flatten


@pytest.mark.parametrize(
    "job", ["", "data=fashion_mnist", "data=table", "sampler=fed_sghmc", "experiment=regression"]
)
def test_restating_printed_values_changes_nothing(job):
    usual = flatten(composed(job.split()))
    keys = [key for key in defaults.open_keys() if not key.endswith((".name", "._target_"))]
    restated = {key: f"{key}={'null' if usual[key] is None else usual[key]}" for key in keys}
    for overrides in (
        restated.values(),
        [restated["sampler.step_size"]],
        [restated["prior.variance"]],
    ):
        assert flatten(composed([*job.split(), *overrides])) == usual


def test_a_run_names_its_sampler_and_the_override_that_selected_it(blobs, command):
    line = "data=arrays data.file=blobs.npz partition.clients=2 run.iterations=40 sampler.tau=0"
    said = command(line, "warm_start.epochs=1 model.hidden=[3]")
    assert "sampler.tau=0 selects sampler=vr_fald_star" in said
    assert "VRFALDStar samples the posterior" in said and "1 chain(s) of 40 iterations" in said


@pytest.mark.parametrize(
    ("override", "nearest"),
    [
        ("iterations=20", "run.iterations"),
        ("+iterations=20", "run.iterations"),
        ("+sampler.stepsize=1", "sampler.step_size"),
        ("++data.fille=x", "data.file"),
    ],
)
def test_an_unknown_key_is_refused_with_the_nearest(override, nearest, command):
    assert f"The nearest is {nearest};" in command(override, status=2)


def test_the_version_is_ours(command):
    assert command("--version") == f"fedlangevin {metadata.version('fedlangevin')}\n"


@pytest.mark.parametrize(
    ("facts", "sampler", "reason"),
    [
        ({}, "kronecker_sghmc", "The default for a network"),
        ({"is_linear": True}, "vr_fald_star", "The default for a linear model"),
        ({"is_regression": True, "sampler_of_experiment": "fald"}, "exact", "a regression"),
        ({"sampler_of_experiment": "fald"}, "fald", "this experiment"),
        ({"ruled_out": {"kronecker_sghmc": ["a=1"]}}, "fed_sghmc", "a=1 selects"),
        ({"ruled_out": {"fed_sghmc": ["a=1"]}}, "kronecker_sghmc", "The default"),
        (
            {"ruled_out": {"kronecker_sghmc": ["a=1"]}, "is_in_the_paper": True},
            "vr_fald_star",
            "a=1",
        ),
    ],
)
def test_the_facts_choose_the_sampler(facts, sampler, reason):
    choice = choose_sampler(Facts(**{"is_linear": False} | facts))
    assert choice.sampler == sampler and reason in choice.reason


@pytest.fixture
def copy_of_mnist(tmp_path):
    """Return a function that writes an edited copy, and returns the arguments that choose it."""

    def write(edits):
        text = (CONFIGS / "experiment/mnist.yaml").read_text(encoding="utf-8")
        for old, new in edits.items():
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "mine/experiment").mkdir(parents=True)
        (tmp_path / "mine/experiment/copy.yaml").write_text(text, encoding="utf-8")
        return f"--config-dir {tmp_path / 'mine'} experiment=copy"

    return write


def test_the_edits_in_a_copy_of_an_experiment_take_effect(copy_of_mnist, command):
    edits = {
        "experiment: mnist": "experiment: copy",
        "name: label_skew": "name: dirichlet",
        "clients: 20": "clients: 7",
        "      p_c: 0.05": "      p_c: 0.25",
        "q_c: auto": "q_c: ${sampler.p_c}",
        "tau: 1.0": "tau: 0.5",
        "step_size: 1e-7": "step_size: 3e-6",
        "iterations: 100000": "iterations: 900",
        "name: federated": "name: pooled",
        "      psgld: {sampler.step_size: 1e-9}\n": "",
    }
    copy = copy_of_mnist(edits)
    printed = flatten(yaml.safe_load(command(copy, "sampler.tau=0 --cfg job")))
    expected = {
        "sampler.name": "vr_fald_star",
        "partition.name": "dirichlet",
        "partition.clients": 7,
        "sampler.p_c": 0.25,
        "sampler.q_c": 0.25,
        "sampler.tau": 0,
        "sampler.step_size": 3e-6,
        "run.iterations": 900,
        "warm_start.name": "pooled",
    }
    assert {key: printed[key] for key in expected} == expected
    assert not any(key.startswith("presets") for key in printed)
    assert "step_size: 3.0e-06\n" in command(copy, "sampler=psgld --cfg job")


def test_a_misspelt_key_in_a_preset_is_refused(copy_of_mnist, command):
    said = command(copy_of_mnist({"tau:": "tua:"}), status=2)
    assert "presets.mnist cannot set sampler.tua" in said


def test_an_experiment_says_that_its_preset_is_for_other_data(blobs, command):
    line = "experiment=mnist data=arrays data.file=blobs.npz run.iterations=20 warm_start=none"
    said = command(line, "partition.clients=2 model.hidden=[3]")
    assert "presets.mnist does not apply to data=arrays" in said
    assert "The default for this experiment is sampler=vr_fald_star" in said


def test_messages_name_python_s_arguments_also_in_a_module_imported_late(caplog):
    with naming_arguments():
        log = logging.getLogger("fedlangevin.imported_late")
        log.warning("Raise %s.", "run.iterations")
    log.warning("Raise run.iterations.")
    assert caplog.messages == ["Raise iterations.", "Raise run.iterations."]
