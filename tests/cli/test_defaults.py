"""What the command line fills in, and what it says of that."""

from importlib import metadata

import pytest

from fedlangevin.cli.main import composed
from fedlangevin.config import defaults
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
