"""Knots on which the sites agree. They come from counts below trial values, in two rounds."""

import math
from typing import Any

import numpy as np

from fedlangevin.errors import InputError
from fedlangevin.federation.sums import Added, total
from fedlangevin.federation.tasks import FACTS, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.regression import outcomes
from fedlangevin.regression.bases import ENDS, orthogonal_polynomials
from fedlangevin.regression.design import BASELINE, CURVES, ENTRY, VISITS, Design
from fedlangevin.regression.study import joined_study
from fedlangevin.tables.columns import opened_tables
from fedlangevin.tables.disclosure import check_column

_EVENTS_A_KNOT, _MOST_KNOTS = 25, 5
_EVENTS_A_STEP, _MOST_STEPS = 4, 30
_TIED_SHARE, _TIED_ROWS = 0.03, 8
"""Two neighbouring trial values with this share of the rows between them enclose a shared time."""
_ENTERED_SHARE, _ENTERED_ROWS = 0.02, 10
"""With late entry, the curves begin when this share of the rows has entered, or so many rows."""
_FINE_SHARES = np.linspace(0.004, 0.996, 63)


def agree_on_knots(design: Design, clients: Transport) -> None:
    """Set the knots of each spline, `poly` and `cut`, and of survival's baseline and curves."""
    terms = {factor.text: factor for factor in design.formula.factors if factor.basis}
    moments = {text: design.moments[term.key(term.fitted[0])] for text, term in terms.items()}
    if design.formula.times:
        moments |= dict.fromkeys((BASELINE, CURVES), design.moments[CURVES])
    if not moments:
        return
    trials = {key: _first_trials(*pair) for key, pair in moments.items()}
    if len(design.formula.times) > 1:
        trials[ENTRY] = np.union1d(trials[CURVES], 0)
    first = _totals(clients.collect(count_for_knots, design, trials))
    closer = {key: _quantiles(trials[key], first[key], _FINE_SHARES) for key in trials}
    trials = {key: np.union1d(trials[key], closer[key]) for key in trials}
    counts = _totals(clients.collect(count_for_knots, design, trials))

    def quantiles(key: str, *shares: float) -> list[float]:
        found = _quantiles(trials[key], counts[key], np.array(shares))
        # Quantiles between the same two trial values lie on one value that many rows share.
        _, firsts, same = np.unique(np.searchsorted(trials[key], found), True, True)
        return np.array(_rounded(found[firsts]))[same].tolist()

    for text, term in terms.items():
        assert term.basis is not None
        low, *inner, high = quantiles(text, ENDS[0], *term.basis.inner_shares, ENDS[1])
        try:
            if not (moments[text][1] > 0 and low < high):
                raise np.linalg.LinAlgError
            design.ranges[text] = [low, high]
            if term.basis.kind == "poly":
                weights = orthogonal_polynomials(counts[f"powers of {text}"])
                design.knots[text] = [*moments[text], *weights.ravel().tolist()]
            else:
                design.knots[text] = term.basis.knots_from(low, inner, high)
        except np.linalg.LinAlgError as error:
            message = f"{text!r} has too few different values. Use the column as it is, or C() it."
            raise InputError(message) from error
    if design.formula.times:
        events = int(counts[BASELINE][-1])
        steps = np.linspace(0, 0.995, min(max(events // _EVENTS_A_STEP, 1), _MOST_STEPS) + 1)
        grid = {0.0, *quantiles(BASELINE, *steps)[1:], quantiles(CURVES, 0.9, 0.995)[1]}
        visits = _shared_times(trials[BASELINE], counts[BASELINE])
        # Follow-up often ends on one day for many, and the curves must reach that day.
        last = [
            (a, b) for a, b in _shared_times(trials[CURVES], counts[CURVES]) if a < max(grid) < b
        ]
        grid = {time for time in grid if not any(a < time < b for a, b in visits + last)}
        grid |= {time for pair in visits for time in pair} | {end for _, end in last}
        begin = _entry(trials[ENTRY], counts[ENTRY]) if ENTRY in trials else 0.0
        design.knots[CURVES] = [begin, *sorted(time for time in grid if time > begin)]
        if visits or ENTRY in trials:
            design.knots[VISITS] = [max(start, begin) for start, end in visits if end > begin]
        if len(design.knots[CURVES]) < 2 or not design.moments[CURVES][0] > 0:
            raise InputError("Nearly all survival times are 0. Give them in a finer unit.")
        if not design.formula.strata:
            spans = min(max(events // _EVENTS_A_KNOT, 1), _MOST_KNOTS) + 1
            knots = {0.0, *quantiles(BASELINE, *np.linspace(0, 0.98, spans + 1))[1:]}
            positive = sorted(time for time in knots if time > 0)
            design.knots[BASELINE] = [0.0, *(positive or design.knots[CURVES][-1:])]


def _shared_times(trials: np.ndarray, counts: np.ndarray) -> list[tuple[float, float]]:
    """Return the neighbouring trial values that enclose a time which many rows have."""
    is_tied = np.diff(counts[:-1]) >= max(_TIED_SHARE * counts[-1], _TIED_ROWS)
    return [(float(trials[at]), float(trials[at + 1])) for at in np.flatnonzero(is_tied)]


def _entry(trials: np.ndarray, counts: np.ndarray) -> float:
    """Return the time from which enough rows are at risk to tell of the hazard."""
    share = min(_ENTERED_SHARE, _ENTERED_ROWS / max(1, counts[-1]))
    if counts[np.searchsorted(trials, 0)] >= share * counts[-1]:
        return 0.0
    return float(f"{_quantiles(trials, counts, np.array([share]))[0]:.4g}")


def _totals(answers: list[dict[str, Added]]) -> dict[str, np.ndarray]:
    return {key: total(answer[key] for answer in answers) for key in answers[0]}


def _first_trials(mean: float, std: float) -> np.ndarray:
    """Return trial values around the mean, and at fractions of it for a column skewed towards 0."""
    even = mean + std * np.sinh(np.linspace(-3, 3, 41))
    return np.union1d(even, mean * 2 ** np.arange(-14, 0, 0.5))


def _quantiles(trials: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Interpolate the quantiles at `shares` from the counts up to each trial value.

    `counts` has one entry for each trial value, and then the number of all rows.
    """
    wanted, below = shares * counts[-1], counts[:-1]
    after = np.searchsorted(below, wanted.clip(min=1e-9)).clip(1, len(trials) - 1)
    rise = (wanted - below[after - 1]) / (below[after] - below[after - 1]).clip(min=1)
    return trials[after - 1] + rise.clip(0, 1) * (trials[after] - trials[after - 1])


def _rounded(knots: np.ndarray) -> list[float]:
    """Round each knot to a tenth of its distance from the nearest other, or finer."""
    gaps = np.diff(knots) if len(knots) > 1 else np.abs(knots)
    sizes = np.minimum(np.r_[gaps, np.inf], np.r_[np.inf, gaps]).clip(min=1e-300)
    pairs = zip(knots.tolist(), sizes, strict=False)
    return [round(knot, 1 - math.floor(math.log10(size))) + 0.0 for knot, size in pairs]


@task(
    FACTS,
    "Counts below trial values; under a policy, of the means of groups of people",
    when="Twice, for splines and survival",
)
def count_for_knots(site: Site, design: Design, trials: dict[str, np.ndarray]) -> dict[str, Added]:
    joined_study(site, design)
    parts, answer = list(map(design.repeated, opened_tables(site))), {}
    people, columns = np.concatenate([cases.people for cases in parts]), dict[str, Any]()
    is_event = np.zeros(0, bool)
    for term in (factor for factor in design.formula.factors if factor.basis):
        each = [design.values(cases, term, term.fitted[0]) for cases in parts]
        columns[term.text] = values = np.concatenate(each)
        if term.basis and term.basis.kind == "poly":
            mean, std = design.moments[term.key(term.fitted[0])]
            powers = np.vander((values - mean) / (std or 1), 2 * term.basis.degree + 1, True)
            with site.policy_check() as policy:
                check_column(policy, term.label, powers[:, term.basis.degree], people)
            answer[f"powers of {term.text}"] = Added(powers.sum(0))
    if design.formula.times:
        starts, ends = np.concatenate([outcomes.times_of(design, cases) for cases in parts]).T
        is_event = np.concatenate([outcomes.read(design, cases)[0] for cases in parts]) > 0
        columns |= {CURVES: ends, BASELINE: ends[is_event]}
        columns |= {ENTRY: starts} if len(design.formula.times) > 1 else {}
    least = 1 if site.policy is None else site.policy.least_cell
    for key, values in columns.items():
        if least > 1:
            values = _group_means(values, people[is_event] if key == BASELINE else people, least)
        answer[key] = Added(np.searchsorted(np.sort(values), [*trials[key], math.inf], "right"))
    return answer


def _group_means(values: np.ndarray, people: np.ndarray, least: int) -> np.ndarray:
    """Replace each value by the mean of a group of neighbours, which has at least `least` people.

    A count then rises only at such a mean, and never at one person's value.
    """
    order, ends, seen = np.argsort(values, kind="stable"), [], set()
    for place, person in enumerate(people[order].tolist(), 1):
        seen.add(person)
        if len(seen) == least:
            ends.append(place)
            seen = set()
    if not ends:
        return values[:0]
    starts, ordered = np.array([0, *ends[:-1]]), values[order]
    sizes = np.diff([*starts, len(values)])
    # Taking each group's least value out first keeps tied values exactly as they are.
    lowest = ordered[starts].repeat(sizes)
    return lowest + (np.add.reduceat(ordered - lowest, starts) / sizes).repeat(sizes)
