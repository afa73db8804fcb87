"""Formulas, and tables as sites keep them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedlangevin as fl
from fedlangevin.data.partitions import natural
from fedlangevin.federation.sums import Moments, merged
from fedlangevin.tables import rows
from fedlangevin.tables.cells import codes_of
from fedlangevin.tables.rows import Reading
from tests.small_problems import opened

TABLE = pd.DataFrame(
    {
        "y": ["no", "yes", "yes", "no", "yes", "no"],
        "Age": [30.5, 41, 52, 63, 44, 25],
        "pain type": [1, 2, 4, 1, 2, 2],
        "arm": ["Drug", "Placebo", "Drug", "Other", "Drug", "Placebo"],
        "site": list("aaabbb"),
    }
)
AGE, PAIN, ARM = TABLE["Age"].to_numpy(), TABLE["pain type"].to_numpy(), TABLE["arm"].to_numpy()


def columns(formula, tables=TABLE, site="site", family=None, missing=None, **reading):
    """The design in the table's own units, with the outcome under its name."""
    target = opened(formula, tables, site, family, Reading(codes_of(missing), **reading)).target
    design, block = target.agreed.design, target.block
    matrix = block.matrix * design.scales + design.centres
    return pd.DataFrame(matrix, columns=design.features).assign(outcome=block.outcomes).round(9)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("arm", {"arm[Other]": ARM == "Other", "arm[Placebo]": ARM == "Placebo"}),
        (
            "C(arm, Treatment('placebo'))",
            {"arm[Drug]": ARM == "Drug", "arm[Other]": ARM == "Other"},
        ),
        (
            "C(`pain type`, contr.treatment(base=4))",
            {"pain type[1]": PAIN == 1, "pain type[2]": PAIN == 2},
        ),
        (
            "age*site",
            {"age": AGE, "site[b]": np.arange(6) > 2, "age:site[b]": AGE * (np.arange(6) > 2)},
        ),
        (
            "scale(age) + I(age^2)",
            {"scale(age)": (AGE - AGE.mean()) / AGE.std(ddof=1), "I(age ^ 2)": AGE**2},
        ),
        (
            "np.log(age) + I(arm == 'Drug')",
            {"np.log(age)": np.log(AGE), "I(arm == 'Drug')": ARM == "Drug"},
        ),
    ],
)
def test_a_formula_s_columns(right, expected):
    sites = {name: part.drop(columns="site") for name, part in TABLE.groupby("site")}
    for found in (columns(f"y ~ {right}"), columns(f"y ~ {right}", sites, None)):
        assert list(found.columns) == ["(intercept)", *expected, "outcome"]
        np.testing.assert_allclose(
            found[list(expected)], pd.DataFrame(expected).astype(float), atol=1e-8
        )


def test_without_an_intercept_every_level_has_a_column():
    assert list(columns("y ~ 0 + site")) == ["site[a]", "site[b]", "outcome"]


def test_files_written_in_four_ways_give_one_design():
    Path("a.csv").write_text(
        "arm,Y,age,pain type\n drug ,no,30.5,1.0\nPlacebo,YES,41,2.0\nDrug,yes,52,4.0\n"
    )
    Path("b.csv").write_text(
        "y;age;arm;pain type\nno;63,0;Other;1\nyes;44;Drug;2\nno;-9,0;Drug;2\nno;25;Placebo;2\n"
    )
    formula = "y ~ age + arm + C(`pain type`)"
    assert columns(formula, "*.csv", None, missing=[-9]).equals(columns(formula))
    assert list(columns("y ~ site", "*.csv", None)) == ["(intercept)", "site[b]", "outcome"]
    Path("a.txt").write_text("  no  30.5\nyes 41 \nyes\t52\n")
    Path("b.txt").write_text("no,63\nyes,44\nno,?\nno,25\n")
    assert columns("y ~ age", "*.txt", None, columns=["y", "age"]).equals(columns("y ~ age"))


def test_a_large_file_s_fast_reader_gives_the_same(monkeypatch):
    TABLE.assign(Age=TABLE["Age"].astype(object).where(PAIN < 4, "NA")).to_csv("t.csv", index=False)
    careful = columns("y ~ age + arm", "t.csv")
    monkeypatch.setattr(rows, "_LARGE_FILE", 0)
    monkeypatch.setattr(rows, "read_sheet", None)
    assert columns("y ~ age + arm", "t.csv").equals(careful) and len(careful) == 5


def test_lost_rows_are_counted_and_undeclared_codes_are_named(caplog):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": np.arange(60) % 2,
            "chol": random.normal(240, 40, 60).round(),
            "ca": np.arange(60) % 4,
            "site": np.arange(60) // 30,
        }
    )
    table.loc[:3, "chol"], table.loc[50:, "ca"] = 0, -9
    columns("y ~ chol + ca", table)
    assert (
        "'chol' has 4 value(s) of 0" in caplog.text and "'ca' has 10 value(s) of -9" in caplog.text
    )
    caplog.clear()
    assert len(columns("y ~ chol + ca", table, missing=[-9, {"chol": 0}])) == 46
    assert (
        "Rows left out for a missing value: 0 4 of 30, 1 10 of 30." in caplog.messages
        and "value(s)" not in caplog.text
    )


def test_a_site_is_one_however_it_is_spaced(caplog):
    sites = ["Zurich", "zurich ", " ZURICH\u200e", "Bern", "Bern", "Zürich"]
    sizes = opened("y ~ age", TABLE.assign(site=sites), "site").potential.sizes
    assert sizes == (2, 3, 1) and "'Zurich' and 'Zürich' are taken as two" in caplog.text
    assert sorted(map(len, natural(np.array(sites)))) == [1, 2, 3]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "y ~ age",
            {"tables": {"a": TABLE, "b": TABLE[["y"]]}, "site": None},
            "site 'b' has no column 'age'",
        ),
        ("y ~ __import__('os').getcwd()", {}, "cannot use|Cannot read"),
        ("y ~ I(age.__class__())", {}, "cannot use"),
        ("open('executed', 'w') ~ age", {}, "cannot use"),
        ("y ~ C(arm, open('executed', 'w'))", {}, "only choose a baseline"),
        ("y ~ age^2", {}, r"I\(age\*\*2\)"),
        ("y ~ age + (1|site) + (1|arm)", {}, r"'site' and 'arm' are crossed.*\(1\|site/arm\)"),
        ("y ~ age + (1|site) + (age|site)", {}, "same random effect twice"),
        ("y ~ age + (age*arm|site)", {}, "6 random effects"),
        ("y ~ age | site", {}, "outside I"),
        ("y ~ strata(arm)", {}, "is for a Surv"),
        ("y ~ ns(age, 99)", {}, "at most 30 columns"),
        ("y ~ ns(age, open('executed', 'w'))", {}, "not valid"),
        ("y ~ cut(age, c(40, 45, 50))", {}, "outside the breaks"),
        ("y ~ C(arm, 'none')", {}, "none of its levels: Drug, Other, Placebo"),
        ("y ~ log(age - 25)", {}, "row 5.*-inf"),
        ("y ~ log(arm)", {}, "arithmetic on text"),
        ("age ~ arm", {"family": "poisson"}, "30.5 is no count"),
        ("age ~ arm", {"family": "binomial"}, "cbind"),
        ("y ~ age", {"family": "gaussian"}, "holds text"),
        ("y ~ (" + "+".join("abcdefghijklmnopqrst") + ")**9", {}, "more than 2,000 terms"),
        ("age", {}, "A formula is like"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, options, message):
    with pytest.raises(fl.InputError, match=message):
        columns(formula, **options)
    assert not Path("executed").exists()


def test_a_slip_among_numbers_is_refused_with_its_row():
    table = pd.DataFrame({"y": np.arange(30) % 2, "dose": [*map(str, range(29)), "<5"], "site": 1})
    with pytest.raises(fl.InputError, match="row 29, column 'dose': '<5' is not a number"):
        columns("y ~ dose", table)


def test_a_stored_formula_calls_nothing_else():
    fl.regress("y ~ age", TABLE, site="site", iterations=20, folder="run")
    record = json.loads(Path("run/run.json").read_text())
    record["design"]["text"] = "y ~ I(open('executed', 'w'))"
    Path("run/run.json").write_text(json.dumps(record))
    with pytest.raises(fl.InputError, match="cannot use"):
        fl.load_run("run").predict(TABLE)
    assert not Path("executed").exists()


def test_no_small_count_is_stored(command, caplog):
    table = pd.DataFrame(
        {
            "y": np.arange(41) % 2,
            "x": np.arange(41) % 7 / 2,
            "site": ["big"] * 34 + ["few"] * 6 + ["lone"],
        }
    )
    run = fl.regress("y ~ x", table, site="site", iterations=20, folder="regression")
    assert "fewer than 5 rows: lone" in caplog.text
    table.to_csv("t.csv", index=False)
    settings = (
        "data=table data.file=t.csv data.target=y data.client_column=site data.test_fraction=0"
    )
    assert "fewer than 5 rows: lone" in command(settings, "run.iterations=20 hydra.run.dir=table")
    for run in map(fl.load_run, ("regression", "table")):
        record = json.loads((run.path / "run.json").read_text())
        assert record["client_sizes"] == [34, 6, None]
        np.testing.assert_array_equal(run.site_checks()["observed"], [0.5, np.nan, np.nan])
    assert record["label_counts"] == [[17, 17], None, None]
    assert "no feature" in command(settings, "data.categorical=[site]", status=2)


def test_a_long_table_prints_whole():
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=700), "g": np.arange(700) % 70})
    text = str(fl.regress("y ~ C(g)", table, iterations=20).coefficients())
    assert "..." not in text and all(f"g[{level}]" in text for level in range(1, 70))


@given(st.lists(st.integers(0, 6), min_size=1, max_size=4), st.floats(-1e9, 1e9))
def test_the_sites_sums_give_the_pooled_moments(sizes, offset):
    parts = [np.random.default_rng(size).normal(offset, 1, (size, 2)) for size in (3, *sizes)]
    count, mean, gram = merged(list(map(Moments.of, parts)))
    np.testing.assert_allclose(gram / (count - 1), np.cov(np.concatenate(parts).T), atol=1e-5)
    np.testing.assert_allclose(mean, np.concatenate(parts).mean(0), atol=1e-5)


def test_a_date_is_not_taken_for_a_factor():
    table = pd.DataFrame({"y": np.arange(60) % 2, "day": pd.date_range("2020", periods=60)})
    with pytest.raises(fl.InputError, match="60 labels in 60 rows"):
        columns("y ~ day", table, None)


def test_a_site_column_with_no_value_is_named():
    with pytest.raises(fl.InputError, match="no value in 'site'"):
        columns("y ~ age", TABLE.assign(site=None))
