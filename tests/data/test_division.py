import numpy as np
import pandas as pd
import pytest
import torch

import fedlangevin as fl
from fedlangevin.cli.config import Choices
from fedlangevin.cli.datasets import divided_data
from fedlangevin.data.dataset import EVERYONE


def divided(x, sites=None, **partition):
    """Divide the inputs by a config that, like a released one, has only some of the settings."""
    np.savez("x.npz", x=x, y=np.arange(len(x)) % 2, **({} if sites is None else {"client": sites}))
    config = {
        "seed": 0,
        "data": {"name": "arrays", "file": "x.npz", "validation_fraction": 0.2},
        "likelihood": {"name": "categorical"},
        "partition": {"name": "auto", "clients": 3} | partition,
    }
    return divided_data(Choices(config), EVERYONE)


def by_client(data):
    """Yield each client's number with its training, test and validation inputs in turn."""
    for number, (name, own) in enumerate(zip(data.client_names, data.clients.each(), strict=True)):
        yield number, own.inputs
        for part in data.held_out.values():
            yield number, part.inputs[np.flatnonzero(part.owners == name)]


@pytest.mark.parametrize("sites", [None, np.arange(90) % 3])
def test_a_client_s_rotation_is_the_same_in_all_its_data(sites):
    image = np.random.default_rng(0).integers(256, size=(5, 5), dtype=np.uint8)
    for number, inputs in by_client(divided(np.tile(image, (90, 1, 1)), sites, rotation=180)):
        assert len(inputs) and (inputs.numpy() == np.rot90(image, number)).all()


def test_noise_grows_from_the_first_client_to_the_last_in_each_feature_s_units():
    x = np.random.default_rng(0).normal(0, [1, 10], (9000, 2)).astype(np.float32)
    pairs = zip(by_client(divided(x)), by_client(divided(x, noise=2)), strict=True)
    for (number, plain), (_, noisy) in pairs:
        # At least 400 examples give a standard deviation to within 3.6%.
        assert (noisy - plain).std(0).tolist() == pytest.approx([number, 10 * number], rel=0.14)


@pytest.mark.parametrize("names", [["North"], "north", ["north", "west"]])
def test_all_of_a_held_out_client_s_data_is_the_test_set_and_none_is_elsewhere(names):
    sites = np.array(["east", "north", "west"])[np.arange(90) % 3]
    data = divided(np.arange(90.0), sites, held_out=names)
    left_out = np.char.lower(np.atleast_1d(names))
    test, is_theirs = data.held_out["test"], np.isin(sites, left_out)
    rows = test.inputs.flatten().long().numpy()
    assert sorted(rows) == np.flatnonzero(is_theirs).tolist() and (test.owners == sites[rows]).all()
    assert data.client_names == sorted(set(sites) - set(left_out))
    others = torch.cat([data.clients.examples.inputs, data.held_out["validation"].inputs])
    assert not is_theirs[others.flatten().long()].any()


def test_the_client_numbered_0_can_be_held_out_and_the_others_keep_their_data():
    whole, rest = divided(np.arange(90.0)), divided(np.arange(90.0), held_out=0)
    assert rest.client_names == ["1", "2"] and set(rest.held_out["test"].owners) == {"0"}
    assert rest.clients.examples.inputs.equal(
        whole.clients.examples.inputs[whole.clients.sizes[0] :]
    )


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"held_out": ["south"]}, "'south', which is no client. There are: 0, 1, 2"),
        ({"held_out": [0, 1, 2]}, "every client"),
        ({"rotation": 30}, "turns images"),
    ],
)
def test_what_cannot_be_done_is_refused(setting, cause):
    with pytest.raises(fl.InputError, match=cause):
        divided(np.arange(90.0), **setting)


def test_a_table_s_site_is_left_out_from_the_command_line(patients, command):
    sites = pd.read_csv("patients.csv")["site"].str.lower()
    name = sites[0]
    command(
        patients,
        f"partition.held_out=['{name}'] data.validation_fraction=0.2 sampler=fald chains=1",
        "run.iterations=20 sampler.p_c=1 warm_start=none hydra.run.dir=run",
    )
    assert len(np.load("run/predictions.npy")) == (sites == name).sum()
    assert "validation_nll" in fl.load_run("run").metrics
    assert "would change the chain" in command("resume=run partition.noise=1", status=2)
    assert "leave it out" in command("experiment=gaussian partition.held_out=0", status=2)


def test_classes_for_each_client_from_the_command_line(blobs, command):
    command(blobs, "partition=labels partition.labels=1 partition.noise=0.5 hydra.run.dir=run")
    counts = np.array(fl.load_run("run")._stored.record["label_counts"])
    assert (counts > 0).sum(1).tolist() == [1] * 7
