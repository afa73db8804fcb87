"""Images and arrays are read whole, in their own scale, and with the labels that they mean."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fedlangevin as fl
from fedlangevin.data.arrays import arrays
from fedlangevin.data.image_files import encoding_for, pixels_of
from fedlangevin.data.image_folder import image_folder

RAMP = np.arange(64).reshape(8, 8) / 63
X = np.random.default_rng(0).standard_normal((30, 2)).astype(np.float32)


def saved(values, name="one.png"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values).save(name)
    return Path(name)


def read(path):
    return pixels_of(path, encoding_for([path], 8))[0].astype(float)


@pytest.mark.parametrize(
    ("values", "name"),
    [
        (np.uint16(4095 * RAMP), "twelve_bits.png"),
        (np.uint16(65535 * RAMP), "sixteen_bits.png"),
        (np.float32(RAMP), "unit.tif"),
        (np.float32(2000 * RAMP - 1000), "hounsfield.tif"),
    ],
)
def test_a_deep_image_keeps_its_shades(values, name):
    assert read(saved(values, name)) == pytest.approx(255 * RAMP, abs=1)


@pytest.mark.parametrize("ink", [0, 255])
def test_a_drawing_on_a_transparent_ground_stands_out(ink):
    pixels = np.full((8, 8, 4), ink, np.uint8)
    pixels[..., 3] = 255 * np.eye(8)
    assert read(saved(pixels)).tolist() == np.where(np.eye(8), ink, 255 - ink).tolist()


def write_folders(*folders):
    for folder in folders:
        for number in range(5):
            saved(np.uint8(255 * RAMP), f"root/{folder}/{number}.png")


def test_folders_of_sites_become_clients_unless_the_user_says_otherwise():
    write_folders("leeds/cyst", "leeds/mole", "york/cyst", "york/mole")
    found = image_folder("root", 8)
    assert found.classes == ["cyst", "mole"] and set(found.sites) == {"leeds", "york"}
    assert image_folder("root", 8, site_folders=False).classes == ["leeds", "york"]


def test_numbered_folders_are_in_numeric_order_but_for_the_earlier_reader():
    write_folders("2", "10", "1")
    assert image_folder("root", 8).classes == ["1", "2", "10"]
    assert image_folder("root", 8, reader_version=1).classes == ["1", "10", "2"]


def test_labels_from_one_mean_their_classes_in_later_scores(command):
    y = 1 + (X[:, 0] > 0)
    np.savez("grades.npz", x=X, y=y)
    job = "data=arrays data.file=grades.npz model=logistic partition.clients=2 run.iterations=20"
    command(job, "hydra.run.dir=run")
    run = fl.load_run("run")
    assert run.classes == ["1", "2"]
    expected = -run.predict(X)[range(30), y - 1].log().mean().item()
    assert run.evaluate(X, y)["nll"] == pytest.approx(expected, rel=1e-5)


def test_labels_as_bytes_are_text():
    np.savez("towns.npz", x=X, y=np.array(["Köln".encode(), b"Bonn"] * 15))
    assert [name.lower() for name in arrays("towns.npz").classes] == ["bonn", "köln"]


def test_validation_arrays_are_read_and_strange_ones_are_named(caplog):
    y = np.arange(30) % 2
    np.savez("all.npz", x_train=X, y_train=y, x_val=X[:7], y_val=y[:7], weights=y)
    assert len(arrays("all.npz").validation) == 7
    assert "not read: weights" in caplog.text
