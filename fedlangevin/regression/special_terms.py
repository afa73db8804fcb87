"""The terms of a formula that are not columns: random effects, as lme4 writes them, and strata."""

import re
from itertools import pairwise
from typing import NamedTuple

from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.regression.expressions import without_quotes

_NAME = re.compile(r"`[^`]+`|[\w.]+")


class Bar(NamedTuple):
    """One random-effects term `(terms|group)`, with its terms still as text."""

    terms: str
    group: tuple[str, ...]
    is_correlated: bool


def taken_from(right: str) -> tuple[str, list[Bar], list[str]]:
    """Split a formula's right side into its other terms, its random effects and its strata."""
    rest, bars, strata = [], [], []
    for summand in split_at("+", right):
        term, *removed = split_at("-", summand)
        if found := re.fullmatch(r"strata\s*\((.*)\)", term, re.DOTALL):
            strata += split_at(",", found[1])
        elif found := re.fullmatch(r"frailty(?:\.gaussian)?\s*\(([^,]*)\)", term):
            bars += _bars(["1", found[1].strip()])
        elif term[:1] + term[-1:] == "()" and len(sides := split_at("|", term[1:-1])) > 1:
            bars += _bars(sides)
        else:
            rest.append(summand)
            continue
        rest += [f"- {name}" for name in removed]
    if "strata(" in without_quotes(text := " + ".join(rest).replace(" + - ", " - ") or "1"):
        raise InputError("strata() cannot be part of an interaction: add it by itself.")
    return text, _nested(bars), strata


def split_at(sign: str, text: str) -> list[str]:
    """Split the text at each `sign` that is outside all brackets and quotes."""
    depth, cuts = 0, [-1]
    for place, character in enumerate(without_quotes(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == sign and not depth:
            cuts.append(place)
    return [text[a + 1 : b].strip() for a, b in pairwise([*cuts, len(text)])]


def _bars(sides: list[str]) -> list[Bar]:
    """Parse the sides of `(terms|group)`. The group `a/b` stands for `a`, and for `b` within it."""
    terms, *between, grouping = sides
    steps = [split_at(":", step) for step in split_at("/", grouping)]
    is_plain = all(_NAME.fullmatch(name) for step in steps for name in step)
    if between not in ([], [""]) or not terms or not is_plain:
        raise InputError(
            f"Cannot read the random effect ({'|'.join(sides)}). Write it like (1|site), (x|site), "
            "(x||site) or (1|site/patient)."
        )
    bars, names = [], list[str]()
    for step in steps:
        names += [canonical(name.strip("`")) for name in step]
        bars.append(Bar(terms, tuple(dict.fromkeys(names)), not between))
    return bars


def _nested(bars: list[Bar]) -> list[Bar]:
    """Sort the terms, and each one's columns, from the outermost group. Refuse crossed groups."""
    ordered, outer = [], tuple[str, ...]()
    for bar in sorted(bars, key=lambda bar: len(bar.group)):
        if apart := [name for name in outer if name not in bar.group]:
            inner = next(name for name in bar.group if name not in outer)
            raise InputError(
                f"The groups {apart[0]!r} and {inner!r} are crossed, which is not supported. If "
                f"each {inner} lies in one {apart[0]}, write (1|{apart[0]}/{inner}). Otherwise "
                "make one of them a fixed effect."
            )
        outer = tuple(dict.fromkeys([*outer, *bar.group]))
        ordered.append(bar._replace(group=outer))
    return ordered
