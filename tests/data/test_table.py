import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fedlangevin import InputError
from fedlangevin.tables.cells import parse
from tests.small_problems import table

CLEAN = (Path(__file__).parents[2] / "docs/examples/patients.csv").read_text(encoding="utf-8")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d)", r'"\1,\2"', CLEAN).encode(),
    "full-width digits": CLEAN.replace("7", "７").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "title": ("Trial 7, outcome by site\noutcome\n\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n,,,,,,\n\n", 9).encode(),
    "spaces": CLEAN.replace(",", " , ", 200).encode(),
    "letter case": (CLEAN[:2000].upper() + CLEAN[2000:]).encode(),
    "words for missing": CLEAN.replace(",,", ",N/A,", 5).replace(",,", ",-,", 5).encode(),
    "trailing separators": CLEAN.replace("\n", ",\n").encode(),
}


def read(content, **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return table("t.csv", **{"target": "outcome", "client_column": "site"} | options)


def essence(dataset):
    prints = dataset.train.fingerprint(), dataset.test.fingerprint()
    return prints, dataset.encoding, dataset.classes, list(dataset.sites)


def with_column(name, cells):
    lines = CLEAN.splitlines()
    return "\n".join(f"{line},{cell}" for line, cell in zip(lines, [name, *cells], strict=True))


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_reads_as_the_clean_one(form):
    assert essence(read(SAVED[form])) == essence(read(CLEAN))


def test_a_workbook_reads_as_the_clean_table():
    clean = read(CLEAN)
    with pd.ExcelWriter("t.xlsx") as workbook:
        pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(workbook, sheet_name="about")
        pd.read_csv("t.csv").to_excel(
            workbook, sheet_name="data", index=False, startrow=2, startcol=1
        )
    assert essence(table("t.xlsx", "Outcome", "Site")) == essence(clean)


def test_features_are_fitted_on_the_training_rows_alone(caplog):
    dataset = read(CLEAN, validation_fraction=0.2)
    assert dataset.encoding.feature_names[:5] == [
        *("age", "bmi", "bmi is missing", "smoker: former vs never", "smoker: current vs never")
    ]
    scaled = dataset.train.inputs[:, :2]
    assert (
        scaled.mean(0).abs().max() < 1e-5 and (scaled.std(0, correction=0) - 1).abs().max() < 1e-5
    )
    assert dataset.validation.inputs[:, :2].mean(0).abs().min() > 1e-4
    assert "'patient_id' is left out: it looks like an identifier" in caplog.text


def test_new_rows_take_the_stored_way(caplog):
    encoding = read(CLEAN).encoding
    age = encoding.numeric["age"]
    row = {"Age": age["centre"] + age["scale"], "bmi": None, "smoker": "pipe", "treatment": "drug"}
    features = dict(zip(encoding.feature_names, encoding.encode([row])[0].tolist(), strict=True))
    assert features["age"] == pytest.approx(1) and features["bmi is missing"] == 1
    assert features["smoker: former vs never"] == features["smoker: current vs never"] == 0
    assert "'pipe'" in caplog.text
    assert torch.equal(encoding.encode(pd.read_csv("t.csv")), encoding.encode("t.csv"))


@pytest.mark.parametrize(
    "cells",
    [
        [f"P-{i:04}" for i in range(400)],
        np.random.default_rng(0).permutation(400),
        np.random.default_rng(0).choice(9 * 10**6, 400, replace=False) + 10**6,
    ],
    ids=["text", "shuffled count", "code"],
)
def test_an_identifier_under_any_name_is_left_out_aloud(cells, caplog):
    assert read(with_column("tag", cells)).encoding.identifiers == ["patient_id", "tag"]
    assert "'tag' is left out" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            with_column("dose", ["12"] * 3 + ["<5"] + ["7"] * 396),
            "row 5, column 'dose': '<5' is not a number",
        ),
        (with_column("dose", [f"{i % 40} mg" for i in range(400)]), "row 2, column 'dose': '0 mg'"),
        (
            "site;dose;outcome\n" + "a;1,250;x\na;2,500;y\n" * 9,
            "row 2, column 'dose'.*data.decimal",
        ),
        (CLEAN + "1401,Lyon,50\n", "row 402: it has 3 cell"),
        (CLEAN + "1401,,50,20.0,never,drug,recovered\n", "row 402, column 'site'"),
        (CLEAN + "1401,Lyon,50,20.0,never,drug,recoverd\n", "row 402, column 'outcome'"),
        (CLEAN.replace("bmi", "AGE", 1), "two columns are named 'age'"),
        (CLEAN.replace("outcome", "result", 1), "no column 'outcome'.*result"),
        ("", "is empty"),
        (
            CLEAN.encode() + b"1401,Lyon\xe9,50,20.0,never,drug,recovered",
            "row 402: a byte is not UTF-8",
        ),
    ],
    ids=lambda value: value[:30] if len(value) < 60 else "",
)
def test_what_is_ambiguous_names_the_row_the_column_and_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous():
    content = "site;dose;outcome\n" + "a;1,250;x\na;2,500;y\n" * 9
    assert read(content, decimal="comma").encoding.numeric["dose"]["centre"] < 3
    assert read(content, decimal="point").encoding.numeric["dose"]["centre"] > 1000
    assert set(read(content, categorical=["Dose"]).encoding.categorical["dose"]) == {
        "1,250",
        "2,500",
    }


@given(st.integers(-(10**9), 10**9))
def test_numbers_with_either_mark_and_with_groups(cents):
    english = f"{cents / 100:,.2f}"
    assert (
        parse(english, "point")
        == parse(english.translate(str.maketrans(",.", ".,")), "comma")
        == cents / 100
    )
