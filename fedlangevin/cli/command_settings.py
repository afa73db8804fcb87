"""The settings that only the command line has: their default, range and meaning."""

from typing import Any

from fedlangevin.settings import (
    ANYTHING,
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

COMMAND_SETTINGS: dict[str, tuple[Any, Rule, str]] = {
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
    "data.root": ("data", PATH, "Where public sets are, or go; the folder of `images` and `sites`"),
    "data.file": (
        None,
        PATH | NULL,
        "Your arrays, or your tables as a file or a glob; optional for `cifar10`, `gaussian`",
    ),
    "data.seed": (0, whole_from(0), "Fixes held-out rows and generated clients, for every `seed`"),
    "data.test_fraction": (0.2, BELOW_ONE, "Held out where the data has no test set"),
    "data.validation_fraction": (0.0, BELOW_ONE, "Taken from the training data"),
    "data.examples": (None, COUNT | NULL, "Train on only so many, drawn at random"),
    "data.augment": (False, FLAG, "Random shifts and mirror images; unsuited to digits or text"),
    "data.size": (32, COUNT, "The side to which `images` are resized"),
    "data.workers": (0, whole_from(0), "Processes that read `images` while the run computes"),
    "data.target": (None, ANYTHING, "The column of a table to predict"),
    "data.formula": (None, ANYTHING, "The model of `experiment=regression`"),
    "data.missing": (None, ANYTHING, "Codes for unknown: `[-9,'?']`, or by column `[-9,{chol:0}]`"),
    "data.columns": (None, ANYTHING, "The columns' names, for files with no header"),
    "data.client_column": (None, ANYTHING, "The column that names each row's client"),
    "data.ignore": ([], ANYTHING, "Columns to leave out"),
    "data.numeric": ([], ANYTHING, "Columns to read as numbers"),
    "data.categorical": ([], ANYTHING, "Columns to read as categories"),
    "data.decimal": ("auto", DECIMAL, "Or `point` or `comma`"),
    "data.encoding": (None, ANYTHING, "A code page such as `cp1250`; by default it is detected"),
    "data.dimension": (20, COUNT, "Of generated Gaussian clients"),
    "data.heterogeneity": (1.0, NOT_NEGATIVE, "η, for [those clients](#public-data-sets)"),
    "partition.clients": (20, COUNT, "b"),
    "partition.share": (0.8, SHARE, "`label_skew`: the share of a label on its home clients"),
    "partition.concentration": (1.0, POSITIVE, "`dirichlet`: smaller is more skewed"),
    "model.hidden": (None, ANYTHING, "`mlp`: the widths, by default `[100]`"),
    "model.norm": (None, ANYTHING, "`resnet20`: `batch`, the default, or `group`"),
}
