"""Checking that the sites write a column alike: its labels, codes for unknown, and units."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedlangevin.config.settings import Record
from fedlangevin.data.dataset import LEAST_COUNT
from fedlangevin.data.text import canonical
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.tables.cells import DASHES, number_of
from fedlangevin.tables.sources import look_alikes

_SYNONYMS = (
    (("0", "1"), ("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t")),
    (("0", "1"), ("neg", "pos"), ("negative", "positive"), ("absent", "present")),
    (("f", "m"), ("female", "male"), ("woman", "man"), ("women", "men")),
)
"""Within each group, these pairs mean the same."""
_GENOTYPE = re.compile(r"(([a-z])[/|]?\2)+")
_USUAL_CODES = (-9999, -999, -99, -9, -8, -7, -1, 99, 999, 9999, 99999, 0)
_LIKELY_VALUES, _A_FEW = (-1, 0, 99), 2**-10
_FAR = 3.5
"""How far out a value must lie to look like a code, in standard deviations of the others."""
_ENOUGH = 10
"""The fewest rows from which a site's values show how it writes a column."""


@dataclass(frozen=True, kw_only=True)
class Column(Record):
    """A site's description of one column. The first six fields cover its whole table."""

    distinct: int
    looks_like: str | None
    has_units: bool
    has_dash: bool
    has_plus: bool
    is_declared: bool
    """Whether the table lists the column's categories."""
    present: int = 0
    numbers: int = 0
    sums: list[float] = field(default_factory=list)
    """The counts of the usual codes and the sums of the other values, from `code_sums`."""
    labels: dict[str, str] = field(default_factory=dict)
    """The label of each spelling, if the column has few labels."""

    @property
    def levels(self) -> frozenset[str]:
        return frozenset(self.labels.values())


def recoding(
    name: str, by_site: dict[str, Column], is_factor: bool
) -> tuple[dict[str, str], list[str]]:
    """Return a mapping that merges labels with the same meaning, and notes for the user."""
    said = list(by_site.values())
    spellings = {label: text for c in reversed(said) for text, label in c.labels.items()}
    mapping = _synonyms(said, spellings) or (_numbers(spellings) if is_factor else {})
    pairs = [f"{spellings[label]!r} as {text!r}" for label, text in mapping.items()]
    notes = [f"Column {name!r} is written in several ways. Read are {', '.join(pairs)}."] * bool(
        pairs
    )
    has_text = is_factor or any(c.numbers < c.present for c in said) or 0 < len(spellings) <= 2
    if has_text and any(c.has_dash for c in said) and not any(c.has_plus for c in said):
        mapping |= dict.fromkeys(DASHES, "")
    if not case_matters(by_site):
        known = {label for group in _SYNONYMS for pair in group for label in pair}
        merged = [
            texts
            for label, texts in _cases(by_site).items()
            if len(label) <= 3 and label not in known
        ]
        notes += [
            f"In column {name!r}, {' and '.join(map(repr, texts))} are read as one level. If they "
            "differ, rename one."
            for texts in merged
        ]
    return mapping, notes


def are_synonyms(label: str, text: str) -> bool:
    """Return whether `recoding` could ever read this label as this text."""
    sides = [set(side) for group in _SYNONYMS for side in zip(*group, strict=True)]
    is_same_number = number_of(label) is not None and number_of(label) == number_of(text)
    is_dash = label in DASHES and not text
    return is_dash or is_same_number or any({label, canonical(text)} <= side for side in sides)


def _synonyms(said: list[Column], spellings: dict[str, str]) -> dict[str, str]:
    """Map synonyms, such as y/n beside yes/no, to the most used pair. Map nothing if in doubt."""
    if any(not column.labels and column.present >= _ENOUGH for column in said):
        return {}
    for group in _SYNONYMS:
        used = [pair for pair in group if spellings.keys() & pair]
        whole = [pair for pair in used if spellings.keys() >= set(pair)]
        others = spellings.keys() - {label for pair in group for label in pair}
        # A lone "n" beside a site's own 0 and 1 could as well mean "not known".
        is_mixed = any(sum(bool(c.levels & set(pair)) for pair in used) > 1 for c in said)
        is_doubtful = len(whole) < len(used) and (is_mixed or bool(others))
        if (
            len(used) < 2
            or not whole
            or is_doubtful
            or any(number_of(o) is not None for o in others)
        ):
            continue
        usual = max(whole, key=lambda pair: sum(c.present for c in said if c.levels & set(pair)))
        return {
            label: spellings[kept]
            for pair in used
            for label, kept in zip(pair, usual, strict=True)
            if label != kept and label in spellings
        }
    return {}


def _numbers(spellings: dict[str, str]) -> dict[str, str]:
    """Map all spellings of a number to one, so that 0.5, 0,5 and 0.50 are one level."""
    by_number = defaultdict(list)
    for label in sorted(spellings, key=lambda label: ("," in label, len(label))):
        by_number[number_of(label)].append(label)
    by_number.pop(None, None)
    return {label: first for first, *others in by_number.values() for label in others}


def _cases(by_site: dict[str, Column]) -> dict[str, list[str]]:
    """Return the labels that are written in more than one letter case, with their spellings."""
    texts = defaultdict(set)
    for column in by_site.values():
        for text in column.labels:
            texts[text.casefold()].add(text)
    return {label: sorted(same) for label, same in texts.items() if len(same) > 1}


def case_matters(by_site: dict[str, Column]) -> bool:
    """Return whether letter case tells labels apart, as in the genotypes CC, Cc and cc."""
    return any(
        _GENOTYPE.fullmatch(label) and any(not (t.islower() or t.isupper()) for t in texts)
        for label, texts in _cases(by_site).items()
    )


def is_shifted(by_site: dict[str, Column]) -> bool:
    """Return whether some sites code the column as 0 and 1, and the others as 1 and 2."""
    levels = {column.levels for column in by_site.values() if column.present >= _ENOUGH}
    both = {frozenset("01"), frozenset("12")}
    return levels >= both and all(len(found) == 1 for found in levels - both)


def conflict(name: str, by_site: dict[str, Column]) -> str | None:
    """Return a note if the sites seem to use different labels for the same things."""
    large = {site: column for site, column in by_site.items() if column.present >= _ENOUGH}
    told = _unlike_levels(large) or _numbers_beside_text(large)
    each = [f"{what} at site {site!r}" for site, what in told.items()]
    note = f"Column {name!r} holds {', but '.join(each)}. If these mean the same, code them alike."
    return note if each else None


def misspellings(name: str, by_site: dict[str, Column]) -> list[str]:
    """Return warnings about labels that look like one, such as non-smoker and non smoker."""
    labels = sorted({label.casefold() for column in by_site.values() for label in column.levels})
    return [
        f"In column {name!r}, {first!r} and {second!r} are taken as two levels. If they are one, "
        "spell them alike."
        for first, second in look_alikes(labels)
    ]


def _unlike_levels(by_site: dict[str, Column]) -> dict[str, str]:
    """Return the levels, by site, where sites have equally many levels but not the same ones.

    A site that has two labels shows that they differ, and so does a declared list of categories.
    """
    first_with = {column.levels: site for site, column in reversed(by_site.items())}
    kinds = sorted((levels for levels in first_with if len(levels) > 1), key=sorted)
    fullest = [levels for levels in kinds if not any(levels < other for other in kinds)]
    if not (1 < len(fullest) <= 3 and len({*map(len, fullest)}) == 1):
        return {}
    are_apart = sum(map(len, fullest)) == len(frozenset().union(*fullest))
    if not are_apart and all(column.is_declared for column in by_site.values()):
        return {}
    return {first_with[levels]: "/".join(sorted(levels)) for levels in fullest}


def _numbers_beside_text(by_site: dict[str, Column]) -> dict[str, str]:
    """Return a site that has only numbers and one that has only text, if both exist."""
    numbers = [site for site, column in by_site.items() if column.numbers == column.present]
    text = [site for site, c in by_site.items() if not c.numbers and not c.is_declared]
    return {numbers[0]: "numbers", text[0]: "text"} if numbers and text else {}


def code_sums(
    values: np.ndarray, policy: SitePolicy | None = None, people: Any = None
) -> list[float]:
    """Return the count of each usual code, then the count, sum and sum of squares of the rest.

    Under a policy, a count of few `people` is sent as `_A_FEW`, or as 0 for a likely value. The
    sums are rounded, since their difference from the complete rows' would reveal the other rows.
    """
    counts: dict[int, float] = {code: int((values == code).sum()) for code in _USUAL_CODES}
    for code in counts:
        if policy is not None and policy.is_few(len(np.unique(people[values == code]))):
            counts[code] = 0 if code in _LIKELY_VALUES else _A_FEW
    is_other = ~np.isin(values, [c for c in counts if counts[c]]) & np.isfinite(values)
    others = values[is_other]
    count, total, squares = len(others), float(others.sum()), float(others @ others)
    if policy is None:
        return [*counts.values(), count, total, squares]
    if len(np.unique(people[is_other])) < policy.least_rows:
        return [*counts.values(), 0, 0.0, 0.0]
    mean, std = _moments(count, total, squares)
    if std > 1e-6 * abs(mean):
        std = 2 ** (round(2 * math.log2(std)) / 2)
        mean = round(2 * mean / std) * std / 2
    return [*counts.values(), count, count * mean, count * (mean**2 + std**2)]


def _moments(count: float, total: float, squares: float) -> tuple[float, float]:
    """Return the mean and the standard deviation."""
    return total / count, math.sqrt(max(squares / count - (total / count) ** 2, 0))


def mean_of(by_site: dict[str, Column]) -> float:
    *counts, others, total, _ = np.sum([c.sums for c in by_site.values()], 0).tolist()
    return (total + float(np.dot(counts, _USUAL_CODES))) / max(1, others + sum(counts))


def undeclared_codes(name: str, by_site: dict[str, Column]) -> list[str]:
    """Return warnings about values, such as −999, that look like undeclared codes for unknown."""
    *counts, others, total, squares = np.sum([c.sums for c in by_site.values()], 0).tolist()
    warnings = []
    for code, count in zip(_USUAL_CODES, counts, strict=True):
        rows = others + (counts[-1] if code else 0)
        if count < (_A_FEW if code else 2) or rows < _ENOUGH:
            continue
        mean, std = _moments(rows, total, squares)
        # In a column of 0 and 1, or of −1 and 1, the 0 or −1 is a value and not a code.
        if abs(code - mean) > max(_FAR * std, 5 if code in (0, -1) else 0) and (code or std):
            told = f"{count:.0f}" if count == int(count) else "some"
            warnings.append(
                f"Column {name!r} has {told} value(s) of {code}, far from its others. If that "
                f"means unknown, say so, as in missing={{{name!r}: {code}}} (data.missing on the "
                "command line)."
            )
    return warnings


def units(
    name: str, by_site: dict[str, Column], counts: dict[str, Column] | None = None
) -> str | None:
    """Return a warning if a site seems to use another unit, which scales mean and spread alike.

    An exposure may well be larger at one site, if the `counts` in it are larger too.
    """
    sizes = Counter({site: c.sums[-3] for site, c in by_site.items() if c.sums[-3] >= LEAST_COUNT})
    moments = {site: _moments(*by_site[site].sums[-3:]) for site, _ in sizes.most_common()}
    moments = {site: (mean, std) for site, (mean, std) in moments.items() if std > 1e-6 * abs(mean)}
    for site in list(moments)[1:]:
        usual = next(iter(moments))
        (low, narrow), (high, wide) = sorted([moments[usual], moments[site]], key=lambda m: m[1])
        is_scaled = low > 0 and high > 1.7 * low and 0.5 < wide / narrow * low / high < 2
        is_apart = high - low > 1.5 * math.hypot(narrow, wide)
        is_far_wider = min(sizes[usual], sizes[site]) >= 2 * _ENOUGH and wide > 7 * narrow
        if counts and low > 0:
            rates = [mean_of({s: counts[s]}) / moments[s][0] for s in (site, usual)]
            if high < 7 * low or max(rates) < 7 * min(rates):
                continue
        if (is_scaled and is_apart) or is_far_wider:
            told = [
                f"{moments[s][0]:.3g} ± {moments[s][1]:.2g} at site {s!r}" for s in (site, usual)
            ]
            return f"Column {name!r} is {', but '.join(told)}. If the units differ, convert them."
    return None
