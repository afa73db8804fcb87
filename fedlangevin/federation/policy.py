"""What a site's data steward allows. The site checks it before anything leaves."""

import difflib
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path

import yaml

from fedlangevin.config.settings import (
    COUNT,
    NULL,
    POSITIVE,
    PROBABILITY,
    Rule,
    Settings,
    one_of,
    setting,
)
from fedlangevin.data.text import canonical
from fedlangevin.errors import DisagreementError, InputError, first_line

LEAST_SITES = 3
"""The fewest sites for masking. With two, each would learn the other's reply from the sum."""


class PolicyError(DisagreementError):
    """A site's refusal. The message names the rule and the term, and nothing of the data."""

    def __init__(self, rule: str, cause: str) -> None:
        super().__init__(f"The site's policy refuses this ({rule}): {cause}")
        self.reason = f"({rule}): {cause.partition('. ')[0].rstrip('.')}."


@dataclass(frozen=True, kw_only=True)
class SitePolicy(Settings):
    """The limits that a site sets on what a study may ask of its data.

    A site that has joined a federation enforces its own, whatever the server says. Give one to
    `regress` or `sample` to rehearse a study on data that you hold.

    Example:
        regress("disease ~ age + sex", "hospitals/*.csv", policy=SitePolicy(least_cell=5))
    """

    section = "policy"
    added_later = ("person",)

    columns: Sequence[str] | None = setting(
        None,
        NULL | Rule("a list of names", lambda v: isinstance(v, list | tuple)),
        "The columns that a study may use; by default all but identifiers",
    )
    person: str = setting(
        "auto",
        Rule("a column's name, auto or none", lambda v: isinstance(v, str) and bool(v.strip())),
        "The column that [says whose a row is](privacy.md#people-not-rows); `none` if all differ",
    )
    least_rows: int = setting(10, COUNT, "The fewest people with which a site takes part")
    least_cell: int = setting(
        3, COUNT, "The fewest people behind any level, side of a two-valued column, or term"
    )
    most_parameters: float = setting(0.33, POSITIVE, "The most coefficients for each of its rows")
    most_levels: int = setting(40, COUNT, "The most levels of a factor")
    approval: str = setting(
        "optional",
        one_of("optional", "required"),
        "With `required`, a site runs only the jobs in `approved`",
    )
    approved: Sequence[str] = setting(
        (),
        Rule("a list of digests", lambda v: isinstance(v, list | tuple)),
        "The digests of the jobs that its steward has approved",
    )
    secure_aggregation: str = setting(
        "optional",
        one_of("optional", "required"),
        "With `required`, a site joins only runs with secure aggregation",
    )
    most_epsilon: float | None = setting(
        None,
        POSITIVE | NULL,
        "The ε that all its runs together may spend; it then joins only private ones",
    )
    delta: float = setting(
        1e-5, PROBABILITY, "The probability of failure (δ) at which that ε holds"
    )

    def check_job(self, digest: str | None, *, is_masked: bool, is_private: bool) -> None:
        """Refuse a job that the policy bars. A rehearsal has no `digest`, and needs no approval."""
        if self.approval == "required" and digest not in (None, *map(str, self.approved)):
            raise PolicyError("approval", f"its steward has not approved the job {digest}.")
        if self.secure_aggregation == "required" and not is_masked:
            raise PolicyError("secure_aggregation", "add run.secure_aggregation=true.")
        if self.most_epsilon is not None and not is_private:
            raise PolicyError("most_epsilon", "it joins only private runs: use private_fald.")

    def allows(self, column: str) -> bool:
        return self.columns is None or column in map(canonical, map(str, self.columns))

    def check_columns(self, names: Iterable[str]) -> None:
        if barred := [name for name in names if not self.allows(name)]:
            raise PolicyError("columns", f"{barred[0]!r} may not be used. Leave it out.")

    def check_rows(self, counts: Iterable[int], what: str = "a site or a group") -> None:
        if any(0 < count < self.least_rows for count in counts):
            cause = (
                f"{what} has usable rows of fewer than {self.least_rows} people. Leave it out; or "
                "if people are told apart wrongly, the policy's `person` can say how."
            )
            raise PolicyError("least_rows", cause)

    def is_few(self, count: float) -> bool:
        """Return whether a count is above zero but below `least_cell`."""
        return 0 < count < self.least_cell

    def check_levels(self, term: str, counts: Collection[int]) -> None:
        if len(counts) > self.most_levels:
            cause = f"{term!r} has more than {self.most_levels} levels. Leave it out."
            raise PolicyError("most_levels", cause)
        if any(map(self.is_few, counts)):
            raise self.too_few(term, "has a level with")

    def too_few(self, term: str, fault: str) -> PolicyError:
        """Return the error for a term that breaks the `least_cell` rule."""
        return PolicyError(
            "least_cell",
            f"{term!r} {fault} fewer than {self.least_cell} people. Merge its rare values, "
            "declare a code for unknown, take a logarithm, or leave it out.",
        )


def read_policy(path: Path) -> SitePolicy:
    try:
        text = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the policy {path}: {error.strerror}. Check the path."
        ) from error
    try:
        given = yaml.safe_load(text)
        root = yaml.compose(text)
        pairs = root.value if isinstance(root, yaml.MappingNode) else []
    except yaml.YAMLError as error:
        raise InputError(f"{path} is no YAML ({first_line(error)}). Correct it.") from error
    if not isinstance(given := {} if given is None else given, dict):
        raise InputError(f"{path} is no policy: write one rule a line, as in `least_cell: 5`.")
    known, keys = [entry.name for entry in fields(SitePolicy)], [key.value for key, _ in pairs]
    for key in keys:
        if key not in known:
            (nearest,) = difflib.get_close_matches(str(key), known, 1, 0)
            raise InputError(f"{path} has no rule {key!r}. The nearest is {nearest}.")
        if keys.count(key) > 1:
            raise InputError(f"{path} has the rule {key} twice: keep one.")
    if blank := [key.value for key, value in pairs if value.value == ""]:
        raise InputError(f"{path} leaves {blank[0]} blank. Give it a value, or remove its line.")
    for key in given.keys() & {"delta", "most_epsilon", "most_parameters"}:
        with suppress(TypeError, ValueError):  # YAML takes 1e-5 for text.
            given[key] = float(given[key]) if isinstance(given[key], str) else given[key]
    try:
        return SitePolicy(**given)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix('policy.')}") from error
