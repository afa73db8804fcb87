"""Every setting, read from the source of the class that declares it, so without importing torch."""

import ast
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from fedlangevin.config import settings
from fedlangevin.config.settings import (
    ANYTHING,
    AUTO,
    BELOW_ONE,
    COUNT,
    DECIMAL,
    FLAG,
    NOT_NEGATIVE,
    NULL,
    PATH,
    POSITIVE,
    SHARE,
    TRANSPORT,
    Rule,
    whole_from,
)

# The settings that only the command line has: their default, range and meaning.
_OF_THE_COMMAND: dict[str, tuple[Any, Rule, str]] = {
    "resume": (
        None,
        PATH | NULL,
        "A run folder to [continue](run-folder.md#stopping-and-resuming), or `auto`",
    ),
    "transport": (
        "auto",
        TRANSPORT,
        "`auto` is one process, or torchrun's; or [`deployed`](deployment.md)",
    ),
    "run.peer_timeout": (
        600,
        POSITIVE,
        "Seconds that a rank waits for another, and a server for a site",
    ),
    "run.largest_reply": (500, POSITIVE, "The MB beyond which a deployed server refuses a reply"),
    "run.secure_aggregation": (
        False,
        FLAG,
        "Let the server see [only sums](privacy.md#secure-aggregation) over three sites or more",
    ),
    "evaluation.reference": (
        None,
        PATH | NULL,
        "A `.npy` or text file of probabilities, a run folder, or `exact`",
    ),
    "evaluation.ensemble": (
        False,
        FLAG,
        "Also train a [deep ensemble of equal cost](metrics.md#baselines)",
    ),
    "data.root": (
        "data",
        PATH,
        "Where public sets are, or go; the folder of `images`, `text` and `sites`",
    ),
    "data.file": (
        None,
        PATH | NULL,
        "Your arrays, JSON Lines or tables (a file or a glob); optional for `cifar10`, `gaussian`",
    ),
    "data.seed": (0, whole_from(0), "Fixes held-out rows and generated clients, for every `seed`"),
    "data.test_fraction": (
        0.2,
        BELOW_ONE,
        "The share of rows held out where the data has no test set",
    ),
    "data.validation_fraction": (
        0.0,
        BELOW_ONE,
        "The share of the training data held out for validation",
    ),
    "data.examples": (None, COUNT | NULL, "Train on only so many, drawn at random"),
    "data.augment": (False, FLAG, "Random shifts and mirror images; unsuited to digits or text"),
    "data.size": (32, COUNT, "The side to which `images` are resized"),
    "data.workers": (0, whole_from(0), "Processes that read `images` while the run computes"),
    "data.site_folders": (
        "auto",
        FLAG | AUTO,
        "Whether the top folders of `images` are sites, with the classes inside them",
    ),
    "data.reader_version": (
        2,
        settings.EDITION,
        "1 reads `arrays` and `images` [as earlier releases did](own-data.md#arrays-and-images)",
    ),
    "data.length": (128, whole_from(2), "The most tokens in an example of `text`"),
    "data.text_column": ("text", ANYTHING, "The field of JSON Lines that holds the text"),
    "data.target": (
        None,
        ANYTHING,
        "The column of a table to predict, or the field of a text's class",
    ),
    "data.formula": (None, ANYTHING, "The formula of `experiment=regression`, as in R"),
    "data.weights": (
        None,
        ANYTHING,
        "Its column of frequencies, if a row stands for several people",
    ),
    "data.missing": (None, ANYTHING, "Codes for unknown: `[-9,'?']`, or by column `[-9,{chol:0}]`"),
    "data.columns": (None, ANYTHING, "The columns' names, for files with no header"),
    "data.client_column": (None, ANYTHING, "The column that names each row's client"),
    "data.ignore": ([], ANYTHING, "Columns to leave out"),
    "data.numeric": ([], ANYTHING, "Columns to read as numbers"),
    "data.categorical": ([], ANYTHING, "Columns to read as categories"),
    "data.decimal": ("auto", DECIMAL, "The decimal mark: `auto`, `point` or `comma`"),
    "data.encoding": (None, ANYTHING, "A code page such as `cp1250`; by default it is detected"),
    "data.dimension": (20, COUNT, "The dimension of generated Gaussian clients"),
    "data.heterogeneity": (
        1.0,
        NOT_NEGATIVE,
        "How much [those clients](#public-data-sets) differ (η)",
    ),
    "partition.clients": (20, COUNT, "The number of clients (b in the paper)"),
    "partition.share": (0.8, SHARE, "`label_skew`: the share of a label on its home clients"),
    "partition.concentration": (1.0, POSITIVE, "`dirichlet`, `size_skew`: smaller is more skewed"),
    "partition.labels": (2, COUNT, "`labels`: the number of classes that each client has"),
    "partition.rotation": (
        0.0,
        NOT_NEGATIVE,
        "The last client's [rotation](clients.md#making-clients-differ), in degrees",
    ),
    "partition.noise": (
        0.0,
        NOT_NEGATIVE,
        "The noise on the last client's inputs, in their standard deviations",
    ),
    "partition.held_out": (
        None,
        ANYTHING,
        "The clients that do not train, and [are the test set](clients.md#leaving-clients-out)",
    ),
    "model.hidden": (None, ANYTHING, "`mlp`: the widths, by default `[100]`"),
    "model.norm": (None, ANYTHING, "`resnet20`: `batch`, the default, or `group`"),
}


_PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = next(p for p in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if p.is_dir())
"""The folder of Hydra's configs: inside an installed package, or beside a checked-out one."""


class Declared(NamedTuple):
    default: Any
    rule: settings.Rule
    meaning: str


@dataclass(frozen=True)
class Kind:
    """A class as read from the source: its constants and settings, including inherited ones."""

    name: str
    module: str
    constants: dict[str, Any]
    fields: dict[str, Declared]


@cache
def kinds() -> dict[str, Kind]:
    """Parse the package's source, and return the classes with settings or constants, by name."""
    definitions = {
        node.name: (node, ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts))
        for path in sorted(_PACKAGE.rglob("*.py"))
        if b"setting(" in (source := path.read_bytes())
        or {"samplers", "likelihoods", "warm_starts"} & set(path.relative_to(_PACKAGE).parts)
        for node in ast.parse(source).body
        if isinstance(node, ast.ClassDef)
    }

    @cache
    def read(name: str) -> Kind:
        node, module = definitions[name]
        kind = Kind(name, module, {}, {})
        for base in filter(
            definitions.__contains__,
            (ast.unparse(b).partition("[")[0] for b in reversed(node.bases)),
        ):
            kind.constants.update({k: v for k, v in read(base).constants.items() if k != "name"})
            kind.fields.update(read(base).fields)
        for line in node.body:
            match line:
                case ast.Assign(names, ast.Constant(value)):
                    kind.constants.update(dict.fromkeys(map(ast.unparse, names), value))
                case ast.AnnAssign(ast.Name(key), _, ast.Call(ast.Name("setting")) as call):
                    code = compile(ast.Expression(call), module, "eval")
                    kind.fields[key] = eval(code, vars(settings) | {"setting": Declared})
                case ast.AnnAssign(ast.Name(key), _, ast.Constant(value)) if key in kind.fields:
                    kind.fields[key] = kind.fields[key]._replace(default=value)
        return kind

    return {name: read(name) for name in definitions if read(name).fields or read(name).constants}


def choices(section: str) -> dict[str, Kind]:
    """Return the classes that can be chosen for a section of the config, by their `name`."""
    named = [kind for kind in kinds().values() if "name" in kind.constants]
    return {k.constants["name"]: k for k in named if k.constants.get("section") == section}


def built_in_sampler(target: str) -> Kind | None:
    """Return the built-in sampler that a `_target_` names, or None if it names something else."""
    module, _, name = target.rpartition(".")
    kind = kinds().get(name)
    is_sampler = kind is not None and kind.constants.get("section") == "sampler"
    return kind if is_sampler and kind and module in ("fedlangevin.samplers", kind.module) else None


@cache
def declared() -> dict[str, Declared]:
    """Return every setting by its dotted name.

    Where several classes declare one, the class with the fewest settings gives its declaration. A
    sampler that trains itself comes last, since it takes no preset.
    """
    found: dict[str, Declared] = {}

    def rank(kind: Kind) -> tuple[bool, int]:
        return kind.constants.get("trains_itself", False), len(kind.fields)

    for kind in sorted(kinds().values(), key=rank):
        for key, entry in kind.fields.items():
            found.setdefault(f"{kind.constants.get('section', '')}.{key}".lstrip("."), entry)
    for key, (default, rule, meaning) in list(found.items()):
        if key.startswith("policy."):  # There is no policy until one of its keys is given.
            usual = f"; {default} in a policy" if default else ""
            found[key] = Declared(None, rule | NULL, meaning + usual)
    return found | {key: Declared(*entry) for key, entry in _OF_THE_COMMAND.items()}


@cache
def by_choice() -> dict[str, dict[str, Kind]]:
    """Return the classes that `sampler=` and `warm_start=` can choose, by their names there."""
    targets = [yaml.safe_load(path.read_bytes()) for path in sorted(CONFIGS.glob("sampler/*.yaml"))]
    samplers = {t["name"]: kind for t in targets if (kind := built_in_sampler(t["_target_"]))}
    return {"sampler": samplers, "warm_start": choices("warm_start")}


def check(config: dict[str, Any]) -> None:
    """Refuse the first value that breaks its rule. A user's sampler checks its own when built."""
    rules = {name: entry.rule for name, entry in declared().items()}
    if (sampler := built_in_sampler(config["sampler"]["_target_"])) is None:
        rules = {name: rule for name, rule in rules.items() if not name.startswith("sampler.")}
    else:
        rules |= {f"sampler.{key}": entry.rule for key, entry in sampler.fields.items()}
    read = {f"sampler.{key}" for key in sampler.fields} if sampler else set()
    if warm_start := choices("warm_start").get(config["warm_start"]["name"]):
        read |= {f"warm_start.{key}" for key in warm_start.fields}
    for name, value in settings.flatten(config).items():
        if value is None and name.startswith(("sampler.", "warm_start.")) and name not in read:
            continue
        if name in rules and not (
            name == "prior.variance" and (isinstance(value, list) or value == "rstanarm")
        ):
            rules[name].check(name, value)
