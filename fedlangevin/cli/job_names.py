"""The folder of each job of a sweep, named by what the sweep varies."""

import hashlib
import re
from collections.abc import Collection, Iterable
from pathlib import Path

_LONGEST, _LONGEST_IN_FULL = 80, 240
_LONG_DECIMAL = re.compile(r"-?\d+\.\d{7,}(e[+-]\d+)?")


def settings_of(overrides: Iterable[str]) -> dict[str, str]:
    """Return the overrides that tell one job from another, by key."""
    pairs = (override.lstrip("+").partition("=") for override in sorted(overrides))
    return {key: value for key, _, value in pairs if key not in ("resume", "warm_start.cache")}


def full_name(settings: dict[str, str]) -> str:
    """Name a job by all its overrides. Earlier releases named every job so."""
    name = _joined(settings)
    return name if len(name) <= _LONGEST_IN_FULL else f"{name[:_LONGEST_IN_FULL]}-{_tag(name)}"


def folder_name(
    settings: dict[str, str], fixed: Collection[str], sweep: Path, known: dict[str, dict[str, str]]
) -> str:
    """Return the folder that the job already has in `sweep`, or else a short name that is free.

    `fixed` has the keys that the sweep does not vary, and `known` each named folder's settings.
    """
    for name, stored in known.items():
        if stored == settings:
            return name
    if (name := full_name(settings)) not in known and (sweep / name / "run.json").exists():
        return name

    def is_free(name: str) -> bool:
        return name not in known and not (sweep / name).exists()

    varied = {key: value for key, value in settings.items() if key not in fixed} or settings
    if is_free(name := _short(varied)):
        return name
    # Another command has used the name, so add what sets this one apart.
    other = known.get(name, {})
    name = _short({k: v for k, v in settings.items() if k in varied or other.get(k) != v})
    return name if is_free(name) else _tagged(name, _tag(str(settings)))


def _short(settings: dict[str, str]) -> str:
    name = _joined(
        {
            key if key == "sampler.name" else key.removeprefix("sampler."): (
                f"{float(value):.4g}" if _LONG_DECIMAL.fullmatch(value) else value
            )
            for key, value in settings.items()
        }
    )
    return name if len(name) <= _LONGEST else _tagged(name, _tag(name))


def _joined(settings: dict[str, str]) -> str:
    """Join the settings into one file name, with each path cut to its last part."""
    parts = (
        f"{key}={Path(value).name}-{_tag(value)}" if "/" in value else f"{key}={value}"
        for key, value in settings.items()
    )
    return re.sub(r"[^\w.,=+-]", "_", ",".join(parts)) or "default"


def _tagged(name: str, tag: str) -> str:
    return f"{name[: _LONGEST - len(tag) - 1]}-{tag}"


def _tag(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]
