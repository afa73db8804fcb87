"""What a run from the command line gets for all that its user leaves open.

Settings go by their dotted names. A value that `complete` fills in changes nothing when it is
given, and a setting that does not apply is None. What depends on the sizes of the data and the
model stays None or `auto`, for the sampler to choose once it knows them.
"""

import contextlib
import dataclasses
import pkgutil
from typing import NamedTuple

from fedlangevin.config import declarations
from fedlangevin.config.budget import Budget
from fedlangevin.config.presets import (
    AUTO_STEP_SCALE,
    DRAWS,
    PARTITION_KEYS,
    Presets,
    Values,
    Written,
)
from fedlangevin.config.sampler_choice import (
    EXACT,
    FED_SGHMC,
    KRONECKER,
    KRONECKER_FALD,
    NEWEST_EDITION,
    VR_FALD_STAR,
    Facts,
    choose_sampler,
)

LINEAR_MODELS = ("fedlangevin.models.Linear", "fedlangevin.models.Logistic")
_TIMM = "fedlangevin.models.timm"
_OF_VR_FALD_STAR = {
    f"sampler.{k}" for k in ("step_size", "q_c", "tau", "participation", "_target_")
}
_SHOWN_IN_PRESETS = tuple(f"sampler.{key}" for key in ("p_c", "q_c", "tau", "batch_size"))


class Completed(NamedTuple):
    values: Values
    reason: str | None
    """Why the run has this sampler, if its user named none."""
    unused_presets: list[str]
    """The presets in the config that are for other data."""


def open_keys() -> list[str]:
    """Return the settings whose default depends on the sampler."""
    keys = ["sampler.name", "sampler._target_", "warm_start.name", "chains"]
    keys += ["run.iterations", "run.thinning", "prior.variance", "prior.mean"]
    keys += [key for key in declarations.declared() if key.startswith(("sampler.", "warm_start."))]
    return [key for key in keys if key != "warm_start.cache"]


def complete(given: Values, written: Written) -> Completed:
    """Choose the sampler if none is named, and fill in `open_keys` and the partition.

    `given` has `data.name`, `model._target_`, `experiment`, the budget, and any of `open_keys`.
    `written` is the config's `presets` section.
    """
    is_timm = given["model._target_"] == _TIMM
    presets = Presets(written, given["experiment"], given["data.name"], is_timm)
    name, has_class = given.get("sampler.name"), "sampler._target_" in given
    if name in declarations.by_choice()["sampler"] or (name and has_class):
        sampler, reason = str(name), None
    else:
        sampler, reason = choose_sampler(_facts(given, presets))
    if reason and sampler == KRONECKER:
        given = {"sampler.edition": NEWEST_EDITION} | given
    values = _filled(sampler, given, presets)
    values["sampler.name"] = name or sampler  # Any other name only labels the chosen sampler.
    declared = {key: entry.default for key, entry in declarations.declared().items()}
    values |= {key: presets.get(key, declared.get(key)) for key in PARTITION_KEYS}
    return Completed(values, None if has_class else reason, presets.unused)


def _facts(given: Values, presets: Presets) -> Facts:
    data, is_linear = given["data.name"], given["model._target_"] in LINEAR_MODELS
    return Facts(
        is_linear=is_linear or data in ("gaussian", "titanic"),
        is_regression=data == "regression" or (data == "table" and is_linear),
        is_in_the_paper=data in ("mnist", "fashion_mnist", "cifar10"),
        sampler_of_experiment=presets.get("sampler.name"),
        budget=Budget(given.get("run.rounds"), given.get("run.bytes")),
        ruled_out={
            sampler: _settings_against(sampler, given, presets)
            for sampler in (KRONECKER, KRONECKER_FALD, FED_SGHMC, EXACT)
        },
    )


def _settings_against(sampler: str, given: Values, presets: Presets) -> list[str]:
    """Return the given settings that are meant for another sampler than this one.

    A setting that only restates what this sampler would have anyway is not among them.
    """
    kinds = declarations.by_choice()["sampler"]
    foreign = set(_OF_VR_FALD_STAR)
    if _trains_itself(sampler):  # It chooses its own prior, and trains the model itself.
        own = {f"sampler.{key}" for key in kinds[sampler].fields}
        sections = ("sampler.", "warm_start.", "prior.")
        foreign |= {key for key in open_keys() if key.startswith(sections)} - own - {"sampler.name"}
    elif sampler == EXACT:
        foreign |= {f"sampler.{key}" for key in kinds[VR_FALD_STAR].fields}
    usual = _filled(sampler, {key: given[key] for key in given if key not in foreign}, presets)
    return [
        f"{key.removesuffix('.name')}={value}"
        for key, value in given.items()
        if key in foreign and value != usual[key]
    ]


def _filled(sampler: str, given: Values, presets: Presets) -> Values:
    """Return the value of each of `open_keys` for this sampler."""
    kinds = declarations.by_choice()
    named = kinds["sampler"].get(sampler)
    target = given.get("sampler._target_", named and f"fedlangevin.samplers.{named.name}")
    warm_start = given.get("warm_start.name") or _warm_start(sampler, given, presets)
    declared = {key: entry.default for key, entry in declarations.declared().items()}
    if _trains_itself(sampler):  # It has one rule for all data, so it takes no preset.
        left_open = dict.fromkeys(("chains", "run.iterations", "run.thinning", "prior.variance"))
        if given["model._target_"] in LINEAR_MODELS:
            left_open["prior.variance"] = presets.get("prior.variance", declared["prior.variance"])
        specific, general = [left_open], []
    else:
        # The package's presets were tuned for its own samplers, and not for a user's class.
        presets = presets.yielding(_set_by_a_user_s_class(str(target)))
        specific, general = presets.specific(sampler, warm_start), presets.general()

    # Each setting takes its value from the first layer that has it.
    layers = [
        {"sampler.name": sampler, "sampler._target_": target, "warm_start.name": warm_start},
        given,
        *specific,
        _own_defaults("sampler", named),
        _own_defaults("warm_start", kinds["warm_start"].get(warm_start)),
        *(_without_shown_defaults(layer, declared) for layer in general),
        _of_a_user_s_class(str(target)),
        declared,
    ]
    values = _first_of(layers)
    values = _first_of([_with_rules_applied(layer, values) for layer in layers])
    return values | dict.fromkeys(_not_applying(values, given))


def _trains_itself(sampler: str) -> bool:
    kind = declarations.by_choice()["sampler"].get(sampler)
    return kind is not None and kind.constants.get("trains_itself", False)


def _first_of(layers: list[Values]) -> Values:
    return {key: next(layer[key] for layer in layers if key in layer) for key in open_keys()}


def _with_rules_applied(layer: Values, values: Values) -> Values:
    """Return the layer with the thinning and the step's scale that its two rules stand for."""
    computed: Values = {}
    if draws := layer.get(DRAWS):
        iterations = values["run.iterations"]
        are_counts = isinstance(iterations, int) and isinstance(draws, int)
        computed["run.thinning"] = max(1, iterations // draws) if are_counts else None
    if AUTO_STEP_SCALE in layer:
        is_computed = isinstance(values["sampler.step_size"], str)
        computed["sampler.step_scale"] = layer[AUTO_STEP_SCALE] if is_computed else 1.0
    return computed | layer


def _without_shown_defaults(layer: Values, declared: Values) -> Values:
    """Drop what a preset only shows to its reader, so that a user's class keeps its defaults."""
    return {k: v for k, v in layer.items() if k not in _SHOWN_IN_PRESETS or v != declared[k]}


def _warm_start(sampler: str, given: Values, presets: Presets) -> str:
    if _trains_itself(sampler):
        return "auto"  # Its burn-in trains the model. `none` would select another sampler.
    name: str = presets.get("warm_start.name")
    keys = ("warm_start.epochs", "warm_start.learning_rate", "warm_start.batch_size")
    is_set = any(given.get(key) is not None for key in keys)
    needs_none = sampler in (EXACT, "private_fald") and not is_set
    return "none" if name == "federated" and needs_none else name


def _own_defaults(section: str, kind: declarations.Kind | None) -> Values:
    """Return the class's defaults that differ from those in `declarations.declared`."""
    own = {f"{section}.{key}": entry.default for key, entry in kind.fields.items()} if kind else {}
    return {k: v for k, v in own.items() if v != declarations.declared()[k].default}


def _of_a_user_s_class(target: str) -> Values:
    """Return the defaults of a sampler class of the user's own, or nothing for a built-in one."""
    if target == "None" or declarations.built_in_sampler(target) is not None:
        return {}
    # A name that cannot be imported is refused later, with a message of its own.
    with contextlib.suppress(ImportError, AttributeError, ValueError, TypeError):
        return {
            f"sampler.{field.name}": field.default
            for field in dataclasses.fields(pkgutil.resolve_name(target))
            if field.default is None or isinstance(field.default, int | float | str)
        }
    return {}


def _set_by_a_user_s_class(target: str) -> set[str]:
    """Return the settings whose defaults are written in the user's own classes."""
    if not (defaults := _of_a_user_s_class(target)):
        return set()
    classes = pkgutil.resolve_name(target).__mro__
    own = [kind for kind in classes if not kind.__module__.startswith("fedlangevin.")]
    return {f"sampler.{name}" for kind in own for name in vars(kind)} & defaults.keys()


def _not_applying(values: Values, given: Values) -> list[str]:
    """Return the keys that were not given, and that the chosen sampler or warm start lacks."""
    sampler = declarations.built_in_sampler(str(values["sampler._target_"]))
    warm_start = declarations.by_choice()["warm_start"].get(values["warm_start.name"])
    taken = {"sampler.name", "sampler._target_", "warm_start.name", *given}
    taken |= {f"sampler.{key}" for key in sampler.fields} if sampler else set()
    taken |= {f"warm_start.{key}" for key in warm_start.fields} if warm_start else set()
    taken |= (
        {"sampler.p_c"} if given["data.name"] == "gaussian" else set()
    )  # The paper's step size for Gaussian clients depends on p_c.
    sections = ("sampler.", "warm_start.") if sampler else "warm_start."
    return [key for key in values if key.startswith(sections) and key not in taken]
