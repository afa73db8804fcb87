"""Survival curves under late entry and tied visits, and predictions for a known patient."""

import numpy as np
import pandas as pd
import pytest

import fedlangevin as fl


def fit(formula, table):
    table = table.assign(site=np.arange(len(table)) // 4 % 2)
    return fl.regress(formula, table, site="site", iterations=200)


@pytest.mark.parametrize("strata", ["", " + strata(site)"])
def test_a_curve_is_for_those_who_survived_to_the_first_entries(strata, caplog):
    random, rate = np.random.default_rng(3), 0.1
    entry = random.uniform(40, 44, 1000)
    event = entry + random.exponential(1 / rate, 1000)
    table = pd.DataFrame({"entry": entry, "end": event.clip(max=55), "event": 1 * (event < 55)})
    found = fit(f"Surv(entry, end, event) ~ x{strata}", table.assign(x=random.normal(size=1000)))
    ages = np.array([30, 45, 50])
    curve = found.survival({"x": 0}, ages)["survival"]
    # Few are at risk in the first years, which makes the standard error about 0.025.
    assert list(curve) == pytest.approx(np.exp(-rate * (ages - 40).clip(0)), abs=0.08)
    assert "for those who survived" in caplog.text


@pytest.mark.parametrize("last_visits", [[18], [12, 18, 18]])
def test_a_curve_drops_at_each_visit_as_kaplan_and_meier_s_does(last_visits):
    random = np.random.default_rng(4)
    month = 6 * random.geometric(0.12, 1000)
    last_visit = np.resize(last_visits, 1000)
    table = pd.DataFrame({"month": month.clip(max=last_visit), "event": 1 * (month <= last_visit)})
    found = fit("Surv(month, event) ~ x + strata(site)", table.assign(x=random.normal(size=1000)))
    times = [3, 6, 9, 12, 18]
    expected = [(month > time).mean() for time in times]
    assert list(found.survival({"x": 0}, times)["survival"]) == pytest.approx(expected, abs=0.03)


def test_naming_a_patient_whose_effect_stayed_at_the_site_gets_a_warning(caplog):
    random = np.random.default_rng(5)
    table = pd.DataFrame(random.normal(size=(160, 2)), columns=["y", "x"])
    table["patient"] = np.arange(160) // 4
    found = fit("y ~ x + (1|site/patient)", table)
    found.predict(table[["x"]].assign(site=0))
    assert "stays at its site" not in caplog.text
    found.predict(table.assign(site=0))
    assert "each 'patient' stays at its site" in caplog.text
