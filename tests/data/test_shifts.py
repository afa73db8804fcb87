import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import ndimage

import fedlangevin as fl
from fedlangevin.cli import evaluate, report
from fedlangevin.data.dataset import Examples
from fedlangevin.data.shifts import Shifts


@pytest.mark.parametrize("layout", [lambda x: x, lambda x: x[:, 0], lambda x: x.movedim(1, 3)])
def test_float_images_in_any_layout_are_shifted_as_scipy_and_numpy_do(layout):
    images = torch.randn(4, 2, 9, 9, dtype=torch.float64)
    given, x = layout(images), images.numpy()
    shifts, mean = Shifts(given, ""), x.mean((2, 3), keepdims=True)
    for found, expected in [
        (shifts.rotation(given, 90), np.rot90(x, axes=(2, 3)).copy()),
        (
            shifts.blur(given, 1),
            ndimage.gaussian_filter(x, (0, 0, 1, 1), mode="mirror", truncate=3),
        ),
        (shifts.contrast(given, 0.2), 0.2 * x + 0.8 * mean),
    ]:
        torch.testing.assert_close(found, layout(torch.from_numpy(expected)), atol=1e-6, rtol=0)


def test_a_turned_image_s_corners_have_the_darkest_value():
    images = torch.rand(2, 1, 9, 9) - 3
    assert (Shifts(images, "").rotation(images, 45)[..., 0, 0] == images.min()).all()


def test_severity_3_is_the_released_rotation_and_noise():
    from torchvision.transforms import InterpolationMode
    from torchvision.transforms.functional import rotate

    images = torch.randint(256, (3, 3, 8, 8), dtype=torch.uint8)
    sets = Shifts(images, "").at_each_severity(Examples(images, torch.zeros(3)))
    found = {(name, severity): examples.inputs for name, severity, examples in sets}
    noise = torch.randn(images.shape, generator=torch.Generator().manual_seed(0))
    assert len(found) == 20
    assert found["rotation", 3].equal(rotate(images, 30, InterpolationMode.BILINEAR))
    assert found["noise", 3].equal((64 * noise + images).round().clamp(0, 255).byte())


def test_tokens_are_not_shifted():
    with pytest.raises(fl.InputError, match="--shift changes images or arrays of floats"):
        Shifts(torch.ones(3, 4).long(), "--shift")


def test_evaluate_shifts_float_features_and_writes_the_risk_coverage_curve(blobs, command):
    command(blobs, "hydra.run.dir=run")
    command("run --shift --test blobs.npz", entry=evaluate.main)
    metrics = json.loads(Path("run/evaluation/metrics.json").read_text())
    table = pd.read_csv("run/evaluation/shifted.csv").query("predictor == 'posterior'")
    assert table["shift"].tolist() == ["noise"] * 5 + ["contrast"] * 5
    assert metrics["shifted_nll"] == pytest.approx(table["nll"].mean())
    x, y = np.load("blobs.npz").values()
    faded = fl.load_run("run").predict(0.3 * x + 0.7 * x.mean(0))
    assert metrics["faded_nll"] == pytest.approx(fl.nll(faded, y), rel=1e-5)
    curve = pd.read_csv("run/evaluation/risk_coverage.csv")
    assert curve["risk"].mean() == pytest.approx(metrics["aurc"])
    assert curve.iloc[-1, :2].tolist() == pytest.approx([1, 1 - metrics["accuracy"]])
    command("run", entry=report.main)
    assert list(Path("run").rglob("*_risk_coverage.png"))
    start, *_, row = pd.read_csv(next(Path("run").rglob("report.csv"))).to_dict("records")
    own = fl.load_run("run").metrics
    assert row["shifted_nll"] == pytest.approx(metrics["shifted_nll"])
    assert (row["aurc"], row["bytes_up"]) == pytest.approx((own["aurc"], own["bytes_up"]))
    assert start["total_passes"] == own["warm_start_passes"] > 0


def test_evaluate_reads_corruptions_in_the_layout_of_cifar_10_c(command):
    random, y = np.random.default_rng(0), np.arange(30, dtype=np.uint8) % 2
    x, fog = random.integers(256, size=(2, 30, 6, 6, 3), dtype=np.uint8)
    np.savez("x.npz", x=x, y=y)
    command(
        "data=arrays data.file=x.npz model=logistic partition.clients=2 sampler=fald chains=1",
        "sampler.p_c=1 run.iterations=10 warm_start=none hydra.run.dir=run",
    )
    Path("C").mkdir()
    np.save("C/labels.npy", y)
    assert "for each corruption" in command("run --corrupted C", entry=evaluate.main, status=2)
    np.save("C/fog.npy", fog)
    command("run --corrupted C", entry=evaluate.main)
    table = pd.read_csv("run/evaluation/corrupted.csv").query("predictor == 'posterior'")
    blocks = zip(fl.load_run("run").predict(fog).split(6), y.reshape(5, 6), strict=True)
    assert table["nll"].tolist() == pytest.approx([fl.nll(*block) for block in blocks], rel=1e-5)
    np.save("C/snow.npy", fog[:25])
    assert "snow.npy has 25 inputs" in command("run --corrupted C", entry=evaluate.main, status=2)
