"""Which code a stored measurement comes from."""

import subprocess
from pathlib import Path


def commit() -> str:
    """Return the checkout's commit, and say so if the code has been edited since."""

    def git(*arguments: str) -> str:
        command = ["git", "-C", str(Path(__file__).parents[1]), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    try:
        is_edited = git("status", "--porcelain", "fedlangevin", "configs", "scripts")
        return git("rev-parse", "--short", "HEAD") + " (edited)" * bool(is_edited)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
