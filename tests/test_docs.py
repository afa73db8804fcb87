"""The manual's commands and snippets run, shortened, on stand-ins for the data."""

import os
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fedlangevin
from fedlangevin.cli import evaluate, export, main, plan, report
from fedlangevin.config.settings import flatten
from tests.data.test_readers import write_idx
from tests.runs.test_ranks import write_sites
from tests.samplers.test_baselines import euler_covariance
from tests.small_problems import assert_moments, points_of, started, unequal_gaussians

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_COMMANDS = {
    "fedlangevin-evaluate": evaluate.main,
    "fedlangevin-export": export.main,
    "fedlangevin-plan": plan.main,
    "fedlangevin-report": report.main,
}
SHORT = {
    "warm_start.epochs": 1,
    "sampler.p_c": 1,
    "sampler.batch_size": 2,
    "partition.clients": 3,
    "run.thinning": 2,
    "device": "cpu",
}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def stand_ins():
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    for name in ("MNIST", "FashionMNIST"):
        write_idx(f"data/{name}/raw", compress=False)
    write_sites("sites", range(3))
    random, y = np.random.default_rng(0), np.arange(12) % 2
    x = random.integers(256, size=(12, 32, 32, 3), dtype=np.uint8)
    np.savez("cifar10.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    np.savez("mine.npz", x=random.standard_normal((12, 4)), y=y)
    for index, image in enumerate(x):
        Path("photos", str(y[index])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(f"photos/{y[index]}/{index}.png")
    Path("my_package.py").write_text(
        "import fedlangevin\n\ndef MyNet(input_shape, outputs, width):\n"
        "    return fedlangevin.models.mlp(input_shape, outputs, [width])\n"
    )


def language_stand_ins():
    from tests.test_language_models import line, save_tiny_model

    Path("plays").mkdir(exist_ok=True)
    for first, role in enumerate(("lear", "fool", "kent")):
        Path("plays", f"{role}.txt").write_text(line(first, 520))
    return save_tiny_model("tiny", length=128)


def run_line(words, command):
    if words[0] == "torchrun":  # tests/runs/test_ranks.py starts real ranks.
        words = words[words.index("fedlangevin") :]
    if words[0] in OTHER_COMMANDS:
        command(*words[1:], entry=OTHER_COMMANDS[words[0]])
    elif any("launcher" in word or "sweeper" in word for word in words):
        command(
            *(word.split(",")[0] for word in words[1:] if word != "-m"),
            "--cfg job",
            entry=main.main,
        )
    elif any(word.startswith("resume=") for word in words):
        command(words[1], "run.iterations=70")
    elif "--config-path" in words:
        command(*words[1:])
    elif words[0] in ("fedlangevin", "scripts/run"):
        needs_more = any(
            w.startswith(("hydra.run.dir=outputs/first", "sampler.p_c")) for w in words
        )
        iterations = 60 if needs_more else 4
        kept = [
            word.replace(" ", "") for word in words[1:] if not word.startswith("run.iterations")
        ]
        kept = [word for word in kept if word != "device=cuda"]
        single = [word.split(",")[0] for word in kept if "=" in word and "--config-dir" not in kept]
        usual = flatten(main.composed([word for word in single if not word.startswith("hydra")]))
        # Only the settings that apply, since another would select another sampler.
        short = [f"{key}={value}" for key, value in SHORT.items() if usual[key] is not None]
        short = [
            one for one in short if not any(w.startswith(f"{one.split('=')[0]}=") for w in kept)
        ]
        # Two values of a sweep's first setting stand for all its combinations.
        first = next((word for word in kept if "-m" in kept and "," in word), None)
        kept = [w.split(",")[0] if first and w != first else w for w in kept]
        said = command(*kept, *short, f"run.iterations={iterations}")
        assert "Run folder:" in said and "selects sampler" not in said
    elif words[0] == "pip":
        extras = ",".join(re.findall(r"\[(.*)\]", words[-1])).split(",")
        assert all(f"\n{extra} = [" in (ROOT / "pyproject.toml").read_text() for extra in extras)
    elif words[0] not in ("git", "cd", "source", "tensorboard"):
        assert os.access(ROOT / words[0], os.X_OK)
        if words[0] == "scripts/reproduce":
            assert re.search(rf"^\s*{words[1]}\b", (ROOT / words[0]).read_text(), re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_s_commands_run(page, stand_ins, command):
    names = {}
    for language, code in blocks(page):
        if "distilbert/distilgpt2" in code and language != "text":
            code = code.replace("distilbert/distilgpt2", language_stand_ins())
        if language == "python":
            exec(code, names)
        elif language == "yaml" and "my_package" in code:
            Path("my_configs/model").mkdir(parents=True)
            Path("my_configs/model/my_net.yaml").write_text(code)
        elif language == "bash":
            for line in code.replace("\\\n", "").splitlines():
                run_line(shlex.split(line, comments=True), command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_s_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def made_by(example):
    return runpy.run_path(str(ROOT / "docs/examples" / example), run_name="__main__")


@pytest.mark.slow
def test_the_example_of_a_model_predicts_its_labels():
    made = made_by("own_model.py")
    assert made["posterior"].predict(made["inputs"])[:2].argmax(1).tolist() == [1, 0]


@pytest.mark.slow
def test_the_example_of_a_training_loop_finds_the_weights_that_made_its_data():
    made = made_by("training_loop.py")
    # The draws' standard deviations are 0.17 and 0.12, so this allows three of the larger.
    assert made["mean"].tolist() == pytest.approx([2, -1], abs=0.5)


def test_a_two_sided_sampler_of_one_file_has_its_exact_law():
    kind = runpy.run_path(str(ROOT / "docs/examples/two_sided_sampler.py"))["HalfPrecisionSGLD"]
    potential, h = unequal_gaussians(), 0.05
    chain = started(kind(step_size=h), potential, 400, 400, 100)
    assert_moments(points_of(chain), potential.mode, euler_covariance(potential, h))
    assert chain.traffic.bytes_up == 400 * 400 * 3 * 2 * 2 == chain.traffic.bytes_down / 4


def test_the_reference_pages_say_what_the_source_does():
    for page, text in runpy.run_path(str(ROOT / "scripts/reference.py"))["pages"]().items():
        assert page.read_text(encoding="utf-8") == text, "Run python scripts/reference.py."


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: fedlangevin\.(\w+)", (ROOT / "docs/python.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(set(fedlangevin.__all__) - {"metrics"} | {"models"})


def test_a_sampler_takes_one_file_and_one_yaml(blobs, command):
    shutil.copy(ROOT / "docs/examples/own_sampler.py", ".")
    Path("mine/sampler").mkdir(parents=True)
    Path("mine/sampler/partial.yaml").write_text(
        dict(blocks(ROOT / "docs/architecture.md"))["yaml"]
    )
    said = command("--config-dir mine", blobs, "sampler=partial sampler.share=0.8")
    assert "sampler.p_c does not apply to sampler=partial" in said and "60 rounds" in said


@pytest.mark.slow
def test_the_notebook_plots_more_doubt_where_no_site_has_data():
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    notebook = nbformat.read(ROOT / "docs/examples/first_posterior.ipynb", 4)
    check = (
        "spread, has_data = found['epistemic_std'], (grid > -2) & (grid < 0)\n"
        "assert (found['mean'] - torch.sin(2 * grid))[has_data].abs().mean() < 0.05\n"
        "assert spread[[0, 80, -1]].min() > 2 * spread[has_data].mean()"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    nbclient.execute(notebook)
    assert any("image/png" in out.get("data", ()) for out in notebook.cells[-3].outputs)
