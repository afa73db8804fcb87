"""What a site's policy refuses, and what it lets through. Every patient here is invented."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import fedlangevin as fl
from fedlangevin.cli.deploy import main as deploy
from fedlangevin.deploy.agent import Agent
from fedlangevin.deploy.kits import JobFolder, Kit
from fedlangevin.federation import messages
from fedlangevin.federation.policy import read_policy
from fedlangevin.records import as_tensor
from fedlangevin.tables.cells import codes_of
from fedlangevin.tables.rows import Reading
from tests.deploy.in_memory import answers_on, assert_same_draws
from tests.small_problems import opened

CPU = torch.device("cpu")


def table(seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "name": [f"Invented {seed} {row}" for row in range(60)],
            "mrn": 7000 + 100 * seed + np.arange(60),
            "age": random.permutation(60) + 20,
            "cd4": random.integers(200, 1200, 60),
            "dx": ["huntington" if seed == 0 else "gout", *random.choice(["gout", "asthma"], 59)],
            "ward": np.arange(60) // 2,
            "ill": random.choice(["no", "yes"], 60),
        }
    )


SITES = {"north": table(0), "south": table(1)}


@pytest.fixture
def files():
    for name, rows in SITES.items():
        rows.to_csv(f"{name}.csv", index=False)
    return {name: f"{name}.csv" for name in SITES}


def fit(formula, sites=SITES, **options):
    return fl.regress(formula, sites, **{"iterations": 20, "policy": fl.SitePolicy()} | options)


@pytest.mark.parametrize(
    ("formula", "rule"),
    [
        ("ill ~ name", "identifiers"),
        ("ill ~ C(name, 'nobody')", "identifiers"),
        ("ill ~ I((mrn == 7017)*cd4)", "identifiers"),
        ("ill ~ dx*cd4", "least_cell"),
        ("dx ~ age", "least_cell"),
        ("ill ~ C(age)", "most_levels"),
        ("ill ~ I((age == 54)*cd4)", "least_cell"),
        ("ill ~ I(5 + (age > 77)*cd4)", "least_cell"),
        ("ill ~ I(cd4*exp(-9*(age - 54)^2))", "least_cell"),
        ("ill ~ I(age + 1e6*(age == 54)*cd4)", "least_cell"),
        ("ill ~ I(age + 1e-6*(age == 54)*cd4)", "least_cell"),
        ("ill ~ I(age + 1e-6*cd4*exp(-9*(age - 54)^2))", "least_cell"),
        ("ill ~ I(age + 1e-6*(scale(age) > 1.66)*cd4)", "least_cell"),
        ("ill ~ log(ifelse(age == 54, cd4, age))", "least_cell"),
        ("ill ~ cd4 + I(cd4*(age != 54))", "least_cell"),
        ("ill ~ I(age > 52) + I(age > 54)", "least_cell"),
        ("ill ~ I(age >= 54) + I((age <= 54)*cd4)", "least_cell"),
        ("ill ~ scale((age == 54)*cd4)", "least_cell"),
        ("I((age == 54)*cd4) ~ 1", "least_cell"),
        ("cd4 ~ offset((age == 54)*cd4)", "least_cell"),
        ("Surv(age, ill) ~ strata(site, ward)", "least_cell"),
        ("Surv((age == 54)*cd4, ill) ~ 1", "least_cell"),
        ("ill ~ (I((age == 54)*cd4)|site)", "least_cell"),
        ("ill ~ I((age > 53 & age < 55)*cd4)", "least_cell"),
        ("ill ~ cut(age, c(0, 53, 54, Inf))", "least_cell"),
        ("ill ~ " + " + ".join(f"I(abs(age - {n}))" for n in range(26, 70, 2)), "most_parameters"),
    ],
)
def test_a_joined_site_refuses_what_singles_out_rows_and_sends_none(formula, rule, files, network):
    with pytest.raises(fl.InputError, match=rf"policy refuses this \({rule}\)"):
        fit(formula)
    wire, network.are_joined = [], True
    network.carry = lambda site, request, agent: wire.append(agent.answer(request)) or wire[-1]
    with pytest.raises(fl.InputError, match=rf"'north' cannot go on.*\({rule}\)"):
        fit(formula, files, transport="deployed", policy=fl.SitePolicy(least_cell=1))
    assert not [word for word in (b"nvented", b"huntington") if word in b"".join(wire)]
    last = json.loads(network.kits["site-1"].sent_file.read_text().splitlines()[-1])
    assert rule in last["refusal"] and last["submitter"] == "analyst" and last["columns"]
    assert last["job"].startswith("sha256:") and last["sent"] is None


def test_the_steward_s_limits_count():
    with pytest.raises(fl.InputError, match="'cd4' may not be used"):
        fit("ill ~ age + cd4", policy=fl.SitePolicy(columns=["ILL", "age"]))
    with pytest.raises(fl.InputError, match="least_rows"):
        fit("ill ~ age", SITES | {"west": table(2)[:9]})
    named = fit("ill ~ .", policy=fl.SitePolicy(columns=["ill", "age", "name"])).coefficients()
    assert named["feature"].tolist() == ["(intercept)", "age"]
    assert len(fit("ill ~ dx", policy=fl.SitePolicy(least_cell=1)).coefficients()) == 3


def test_a_policy_changes_no_answer_and_its_absence_is_noted():
    with_one, without = (fit("ill ~ age*cd4", policy=p) for p in (fl.SitePolicy(), None))
    assert torch.equal(with_one.samples(), without.samples()) and not without.notes
    assert "default policy would refuse the study (least_cell): 'dx'" in str(
        fit("ill ~ dx", policy=None)
    )


@pytest.mark.parametrize(
    "terms",
    [
        "age + sex + C(cp) + trestbps + thalach + exang + oldpeak + (1|site)",
        "age + sex + C(cp) + trestbps + chol + I(chol == 0) + thalach + exang + oldpeak",
    ],
)
def test_the_four_heart_hospitals_pass_the_default_policy(terms, real_data):
    sites = str(real_data("tables/heart") / "*.csv")
    assert opened(f"disease ~ {terms}", sites, reading=Reading(codes_of([-9]))).objection is None


def test_a_row_that_lacks_a_value_cannot_be_found_by_subtraction(files, network):
    SITES["north"].assign(cd4=SITES["north"].cd4.mask(SITES["north"].age == 54)).to_csv("north.csv")
    answers, network.are_joined = answers_on(network), True
    fit("cd4 ~ age", files, transport="deployed")
    of_all = answers["site-1"]["describe_columns"][-1]["north"]["age"].sums[-2]
    complete = answers["site-1"]["design_sums"][-1]["moments"]
    assert complete.count == 57 and abs(of_all - 57 * complete.mean[1] - 54) > 5


def test_a_server_cannot_swap_the_formula(files, network):
    def carry(site, request, agent):
        return agent.answer(
            request.replace(b"ill ~ age", b"ill ~ cd4") if b"count_levels" in request else request
        )

    network.carry = carry
    with pytest.raises(fl.InputError, match="another formula"):
        fit("ill ~ age", files, transport="deployed")


def test_a_table_under_a_policy_sends_no_median_and_no_single_loss(hospitals, network, command):
    line = "data=table data.file=hospitals/*.csv data.target=outcome model=mlp model.hidden=[3] "
    line += "sampler=fald sampler.p_c=0.5 warm_start=none run.iterations=30 device=cpu"
    command(line, "policy.least_rows=10 hydra.run.dir=one")
    network.are_joined = True
    command(line, "transport=deployed hydra.run.dir=many")
    assert_same_draws("one", "many", 1e-3)
    assert "count_below" not in network.kits["site-1"].sent_file.read_text()
    run, rows = fl.load_run("many"), pd.concat(map(pd.read_csv, hospitals)).dropna(subset="outcome")
    model = fl.models.mlp(run._stored.encoding.shape, 2, [3])
    model.load_state_dict(run.state_dict())
    each = model(run._stored.encode(rows)).log_softmax(1).flatten().double()
    traced = run._stored.read("log_likelihood")[0, -1]
    assert len(traced) == 16 and ((traced[:, None] - each).abs().amin(1) > 1e-6).sum() >= 12
    assert traced.std() < each.std() / 2


def test_a_site_s_warnings_reach_the_run_folder_without_their_values(files, network, command):
    rows = SITES["north"].assign(cd4=SITES["north"].cd4.mask(SITES["north"].age < 22, -999))
    totals = pd.DataFrame([{"name": "Total", "age": rows.age.sum(), "cd4": rows.cd4.sum()}])
    pd.concat([rows, totals]).to_csv("north.csv", index=False)
    network.are_joined = True
    line = "experiment=regression data.file=*th.csv data.formula=age~cd4 run.iterations=20"
    command(line, "transport=deployed hydra.run.dir=run")
    notes = " ".join(fl.load_run("run").notes)
    assert "some value(s) of -999" in notes and "Site 'north' warns" in notes and "csv" not in notes


def test_check_and_approve_work_on_what_will_run(files, command, network):
    command("job study north,south experiment=regression data.formula=ill~age", entry=deploy)
    said = command("check study north.csv", entry=deploy)
    assert all(part in said for part in ("ill~age", "age, ill", "Exact(", "design_sums", "no ε"))
    Path("strict.yaml").write_text("columns: [ill]")
    assert "(columns)" in command(
        "check study north.csv --policy strict.yaml", entry=deploy, status=2
    )

    Path("kit/local").mkdir(parents=True)
    Path("kit/local/fedlangevin.yaml").write_text("data: north.csv")
    (kit := Kit.read(Path("kit"))).write_policy(fl.SitePolicy(approval="required"))

    def enrol():
        order = "enrol", as_tensor(JobFolder(Path("study")).assignment()), 0, "study"
        request = messages.encode({"round": 1, "pending": [], "order": order})
        return messages.decode(Agent(kit).answer(request), CPU).get("failure")

    assert "has not approved" in enrol()
    command("approve study kit", entry=deploy)
    assert enrol() is None
    Path("study/study.json").write_text(Path("study/study.json").read_text().replace("~age", "~1"))
    assert "has been edited" in command("check study north.csv", entry=deploy, status=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("least_cells: 5", "nearest is least_cell"),
        ("least_cell: 5\nleast_cell: 1", "twice"),
        ("least_cell: none", "least_cell=none is not valid"),
        ("columns: age", "a list of names"),
        ("approval: yes", "optional or required"),
        ("least_cell = 5", "one rule a line"),
    ],
)
def test_a_slip_in_a_policy_never_loosens_it(text, message):
    Path("policy.yaml").write_text(text)
    with pytest.raises(fl.InputError, match=message):
        read_policy(Path("policy.yaml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_policy_reads_as_editors_save_it(encoding):
    Path("policy.yaml").write_bytes("columns: [größe]\r\ndelta: 1e-6\r\n".encode(encoding))
    assert read_policy(Path("policy.yaml")) == fl.SitePolicy(columns=["größe"], delta=1e-6)


def test_setup_and_join_leave_kits_that_stream_no_log_and_run_no_job_s_code(files, command):
    pytest.importorskip("nvflare")
    assert "TCP port 8002" in command("setup kits localhost north,south", entry=deploy)
    command("join kits/north --data north.csv", entry=deploy)
    command("join kits/server", entry=deploy)
    site, server = Kit.read(Path("kits/north")), Kit.read(Path("kits/server"))
    assert site.resources()["allow_log_streaming"] is False and site.policy_file.exists()
    assert "/tmp/nvflare" not in json.dumps(server.resources())
    roles = json.loads(Path("kits/north/local/authorization.json").read_text())["permissions"]
    assert {(r["byoc"], r["shell_commands"]) for r in roles.values()} == {("none", "none")}
    assert "localhost on TCP port 8002" in Path("kits/north/README.md").read_text()
