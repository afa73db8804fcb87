"""A site runs the job that its steward read, and nothing more."""

from dataclasses import replace
from pathlib import Path

import pytest

from fedlangevin.cli.deploy import main as deploy
from fedlangevin.deploy import review
from fedlangevin.deploy.agent import Agent
from fedlangevin.deploy.jobs import from_bytes
from fedlangevin.deploy.kits import JobFolder, Kit
from fedlangevin.federation import messages
from fedlangevin.records import as_tensor
from tests.deploy.in_memory import assert_same_draws, write_arrays

STUDY = "experiment=regression data.formula='outcome~age'"
TABLE = "data=table data.target=outcome data.ignore=[smoker] model=logistic device=cpu"


@pytest.fixture
def enrolled(hospitals, command):
    """Return a function that joins a site to a job, and returns one that gives it an order."""

    def enrol(line):
        command("job study north,south", line, entry=deploy)
        Path("north/local").mkdir(parents=True)
        agent, numbers = Agent(Kit(Path("north"), data=str(hospitals[0]))), iter(range(1, 99))

        def ask(*order):
            request = messages.encode({"round": next(numbers), "pending": [], "order": order})
            while (reply := messages.decode(agent.answer(request), "cpu")).get("is_working"):
                pass
            return reply

        job = as_tensor(JobFolder(Path("study")).assignment())
        assert "answer" in ask("enrol", job, 0, "study")
        return ask

    return enrol


@pytest.mark.parametrize(
    "order",
    [
        ("describe_arrays", False),
        ("count_targets", "smoker", True),
        ("client_position_among", [0]),
        ("describe_columns", ["age"], ["age"], []),
        ("use_reading", {"age": {"61": ""}}),
        ("enrol", as_tensor(b"job"), 0, "other"),
    ],
    ids=lambda order: order[0],
)
def test_a_regression_s_site_refuses_what_the_job_does_not_imply(order, enrolled):
    ask = enrolled(STUDY)
    assert "answer" in ask("open_study", "site", False)
    assert "answer" in ask("describe_columns", ["age"], [], [])
    assert any(cause in ask(*order)["failure"] for cause in ("no order", "other settings"))


def test_a_column_outside_the_job_is_as_good_as_absent(enrolled):
    ask = enrolled(STUDY)
    ask("open_study", "site", False)
    assert "smoker" not in str(ask("describe_columns", ["smoker"], [], []).get("answer"))


def test_a_table_is_read_with_the_job_s_settings(enrolled):
    ask = enrolled(TABLE)

    tables = from_bytes(JobFolder(Path("study")).assignment(), []).target.data.tables
    assert "other settings" in ask("open_features", replace(tables, ignore=()))["failure"]
    assert "answer" in ask("open_features", tables)


@pytest.mark.parametrize("sampler", ["", "sampler=scaffold", "sampler=fald warm_start.epochs=1"])
@pytest.mark.slow
def test_a_job_may_ask_all_that_its_budget_leads_to(sampler, network, command):
    line = f"{write_arrays()} model=mlp model.hidden=[4] run.rounds=30 run.iterations=60 {sampler}"
    command(line, "hydra.run.dir=one")
    command(line, "transport=deployed hydra.run.dir=many")
    assert_same_draws("one", "many", 0.03 if sampler else 0.3)


@pytest.mark.parametrize(
    ("job", "setting"),
    [
        (STUDY, "data.client_column=ward"),
        (STUDY, "data.weights=age"),
        (STUDY, "data.missing=[61]"),
        (TABLE, "data.test_fraction=0.123"),
        (TABLE, "data.categorical=[age]"),
        (TABLE, "seed=777"),
    ],
)
def test_check_shows_each_setting_that_picks_rows_or_columns(job, setting, hospitals, command):

    shown = []
    for name, line in (("plain", job), ("changed", f"{job} {setting}")):
        command("job", name, "north,south", line, entry=deploy)
        lines = review.summary(review.opened(JobFolder(Path(name)), [])).splitlines()
        shown.append({line for line in lines if "sha256" not in line})
    assert setting.partition("=")[2].strip("[]") in " ".join(shown[1] - shown[0])


@pytest.mark.parametrize(
    ("model", "name"), [("timm", "hf-hub:stranger/net"), ("timm", "local-dir:/etc")]
)
def test_weights_from_a_folder_or_a_repository_need_trust(model, name, command):
    write_arrays()
    command(f"job study north,south data=sites model={model} model.name='{name}'", entry=deploy)
    said = command("check study sites/client_0.npz", entry=deploy, status=2)
    assert f"--trust weights:{name}" in said


@pytest.mark.parametrize("left", [b"", b"0a1b", b"\0" * 64])
def test_a_cut_off_secret_is_replaced_and_a_whole_one_kept(left):
    Path("local").mkdir()
    Path("local/fedlangevin.secret").write_bytes(left)
    secret = Kit(Path()).secret()
    assert len(bytes.fromhex(secret)) == 32 and Kit(Path()).secret() == secret
    assert Path("local/fedlangevin.secret").stat().st_mode & 0o077 == 0
