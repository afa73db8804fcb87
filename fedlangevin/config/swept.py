"""A sweep's index of its jobs, which the command line writes and a run's TensorBoard reads."""

import json
import re
from pathlib import Path
from typing import Any

INDEX = "fedlangevin-sweep.json"


def read_index(sweep: Path) -> dict[str, Any]:
    """Return the index of the sweep in this folder, or an empty one.

    `jobs` has each folder's overrides, `runs` the folder for each config's digest, and `swept`
    says of each key that was varied whether all its values were numbers.
    """
    file = sweep / INDEX
    return json.loads(file.read_bytes()) if file.exists() else {"jobs": {}, "runs": {}, "swept": {}}


def swept_settings(folder: Path) -> dict[str, float | str]:
    """Return a run's values for the settings that its sweep varies, if it is part of a sweep."""
    index = read_index(folder.parent)
    settings, swept = index["jobs"].get(folder.name, {}), index["swept"]
    return {
        key: float(value) if swept[key] and re.fullmatch(r"-?[\d.]+(e[+-]?\d+)?", value) else value
        for key, value in settings.items()
        if key in swept
    }
