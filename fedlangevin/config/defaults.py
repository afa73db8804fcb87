"""What a run gets for all that its user leaves open. `sample` and the command line both ask here.

Settings go by their dotted names. A value that `complete` fills in changes nothing when it is
given, and a setting that does not apply is None. What depends on the sizes of the data and the
model stays None or `auto`, for the sampler to choose once it knows them.
"""

import contextlib
import dataclasses
import pkgutil
from typing import NamedTuple

from fedlangevin.config import declarations, protocols
from fedlangevin.config.protocols import Layer

KRONECKER = "kronecker_sghmc"
LINEAR_MODELS = ("fedlangevin.models.Linear", "fedlangevin.models.Logistic")
_TIMM = "fedlangevin.models.timm"
_OF_VR_FALD_STAR = {
    f"sampler.{k}" for k in ("step_size", "q_c", "tau", "participation", "_target_")
}


class Completed(NamedTuple):
    values: Layer
    reason: str | None
    """Why the sampler is not the usual one for this model, if a setting has selected it."""


def open_keys() -> list[str]:
    """Return the settings whose default depends on other choices."""
    keys = ["sampler.name", "sampler._target_", "warm_start.name", "chains"]
    keys += ["run.iterations", "run.thinning", "prior.variance", "prior.mean"]
    keys += [key for key in declarations.declared() if key.startswith(("sampler.", "warm_start."))]
    return [key for key in keys if key != "warm_start.cache"]


def complete(given: Layer) -> Completed:
    """Choose the sampler if none is named, and fill in a value for each of `open_keys`.

    `given` has `data.name`, `model._target_`, perhaps `experiment`, and any of `open_keys`.
    """
    name = given.get("sampler.name")
    if name in declarations.by_choice()["sampler"] or (name and "sampler._target_" in given):
        return Completed(_filled(name, given), None)
    if name is not None:  # It only labels the sampler that the other settings select.
        values, reason = complete({k: v for k, v in given.items() if k != "sampler.name"})
        return Completed(values | {"sampler.name": name}, reason)
    selecting: list[str] = []
    for chosen in _candidates(given):
        if not (against := _keys_against(chosen, given)):
            break
        selecting = against
    reason = None
    if selecting and "sampler._target_" not in selecting:
        named = ", ".join(f"{key.removesuffix('.name')}={given[key]}" for key in selecting)
        reason = f"{named} selects sampler={chosen}. To run another sampler, name it."
    return Completed(_filled(chosen, given), reason)


def _candidates(given: Layer) -> list[str]:
    """Return the samplers that suit this data and model, the best first.

    A regression's coefficients are read one by one, so it gets the sampler of least bias.
    """
    data, is_linear = given["data.name"], given["model._target_"] in LINEAR_MODELS
    if data == "regression" or (data == "table" and is_linear):
        return ["exact", "vr_fald_star"]
    if (
        is_linear
        or data in ("gaussian", "titanic")
        or given.get("experiment") in protocols.OF_THE_PAPER
    ):
        return ["vr_fald_star"]
    if data in protocols.OF_THE_PAPER:
        return [KRONECKER, "vr_fald_star"]
    return [KRONECKER, "fed_sghmc", "vr_fald_star"]


def _keys_against(name: str, given: Layer) -> list[str]:
    """Return the given settings that are meant for another sampler than this one."""
    samplers, keys = declarations.by_choice()["sampler"], set(open_keys())
    if name == KRONECKER:
        own = {f"sampler.{key}" for key in samplers[name].fields} - _OF_VR_FALD_STAR
        foreign = {
            key for key in keys if key.startswith(("sampler.", "warm_start.", "prior."))
        } - own
    elif name == "exact":
        foreign = {f"sampler.{key}" for key in samplers["vr_fald_star"].fields} | _OF_VR_FALD_STAR
    else:
        foreign = _OF_VR_FALD_STAR if name == "fed_sghmc" else set()
    usual = _filled(name, {key: value for key, value in given.items() if key not in foreign})
    return [key for key in given if key in foreign and given[key] != usual[key]]


def _filled(sampler: str, given: Layer) -> Layer:
    """Return the value of each of `open_keys` for this sampler."""
    kinds = declarations.by_choice()
    named = kinds["sampler"].get(sampler)
    target = given.get("sampler._target_", named and f"fedlangevin.samplers.{named.name}")
    tables = _tables(sampler, given)
    warm_start = given.get("warm_start.name") or _warm_start(sampler, given, tables)
    is_pretrained = given["model._target_"] == _TIMM

    def layers(*names: str) -> list[Layer]:
        return [table.get(name, {}) for name in names for table in tables]

    # Each setting takes its value from the first layer that has it.
    values: Layer = {}
    for layer in (
        {"sampler.name": sampler, "sampler._target_": target, "warm_start.name": warm_start},
        given,
        *(table.get(name, {}) for table in tables[:-1] for name in (sampler, warm_start)),
        protocols.EVERY_DATA.get(warm_start, {}),
        *layers("timm" if is_pretrained else "", "all", sampler),
        _peculiar("sampler", named),
        _peculiar("warm_start", kinds["warm_start"].get(warm_start)),
        *layers("first_order"),
        _of_a_user_s_class(str(target)),
        {key: entry.default for key, entry in declarations.declared().items()},
    ):
        values = layer | values
    values = {key: values[key] for key in open_keys()}
    values = {key: value(values) if callable(value) else value for key, value in values.items()}
    return values | dict.fromkeys(_not_applying(values, given))


def _tables(sampler: str, given: Layer) -> list[dict[str, Layer]]:
    """Return the tables of defaults that apply, the most specific first.

    KroneckerSGHMC has one rule for all data, so its table only leaves settings for it to choose.
    """
    of_data = protocols.BY_DATA[given["data.name"]]
    if sampler == KRONECKER:
        left_open = dict.fromkeys(("chains", "run.iterations", "run.thinning", "prior.variance"))
        if given["model._target_"] in LINEAR_MODELS:
            left_open["prior.variance"] = (protocols.EVERY_DATA["all"] | of_data["all"])[
                "prior.variance"
            ]
        return [{"all": left_open}, {}]
    of_model = protocols.TIMM if given["model._target_"] == _TIMM else {}
    of_experiment = protocols.BY_EXPERIMENT.get(given.get("experiment", ""), {})
    return [of_experiment, of_data, of_model, protocols.EVERY_DATA]


def _warm_start(sampler: str, given: Layer, tables: list[dict[str, Layer]]) -> str:
    if sampler == KRONECKER:
        return "auto"  # Its burn-in trains the model. `none` would select another sampler.
    for table in tables:
        if name := table.get("all", {}).get("warm_start.name"):
            return name
    keys = ("warm_start.epochs", "warm_start.learning_rate", "warm_start.batch_size")
    is_set = any(given.get(key) is not None for key in keys)
    return "none" if sampler in ("exact", "private_fald") and not is_set else "federated"


def _peculiar(section: str, kind: declarations.Kind | None) -> Layer:
    """Return the class's defaults that differ from those in `declarations.declared`."""
    own = {f"{section}.{key}": entry.default for key, entry in kind.fields.items()} if kind else {}
    return {k: v for k, v in own.items() if v != declarations.declared()[k].default}


def _of_a_user_s_class(target: str) -> Layer:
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


def _not_applying(values: Layer, given: Layer) -> list[str]:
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
