"""Which of fedlangevin's packages this interpreter lacks. As a program, it fails if any."""

import re
import sys
from importlib import metadata
from pathlib import Path


def missing() -> list[str]:
    """Return the absent packages, by the names that pip knows."""
    project = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    # Python 3.10 has no reader for TOML.
    listed = project.partition("\ndependencies = [")[2].partition("\n]")[0]
    return [
        name
        for name in re.findall(r'^ +"([\w.-]+)', listed, re.MULTILINE)
        if not any(metadata.distributions(name=name))
    ]


if __name__ == "__main__":
    sys.exit(bool(missing()))
