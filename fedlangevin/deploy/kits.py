"""What fedlangevin keeps in a participant's FLARE workspace. None of it is in a job."""

import json
import os
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from fedlangevin.errors import InputError, first_line

CONTROLLER, EXECUTOR = (
    f"fedlangevin.deploy.flare.{name}" for name in ("RunController", "SiteExecutor")
)
_SETTINGS = "local/fedlangevin.yaml"


@dataclass(frozen=True)
class Kit:
    path: Path
    data: str | None = None
    """A site's file."""
    trusted: list[str] = field(default_factory=list)
    device: str | None = None
    test: str | None = None
    validation: str | None = None
    """The server's own, like `test`."""
    folder: str | None = None
    """On the server, the one run folder, rather than one for each job under `runs`."""
    origin: dict[str, Any] | None = None
    """With `folder`: the command's settings, which have paths."""

    @classmethod
    def read(cls, path: Path) -> "Kit":
        try:
            return cls(path, **yaml.safe_load((path / _SETTINGS).read_bytes()))
        except FileNotFoundError:
            return cls(path)
        except (yaml.YAMLError, TypeError) as error:
            raise InputError(
                f"{path / _SETTINGS} cannot be read ({first_line(error)}). Write it again with "
                "fedlangevin-deploy join."
            ) from error

    def join(self) -> None:
        """Write these settings, and let FLARE load our two classes."""
        resources = self.resources()
        allowed = resources.get("class_allow_list", [])
        resources["class_allow_list"] = list(dict.fromkeys([*allowed, CONTROLLER, EXECUTOR]))
        # These would send a site's error log, and so perhaps a row, to the server.
        resources["components"] = [
            c for c in resources["components"] if c["id"] != "site_log_streamer"
        ]
        self.write_resources(resources)
        given = {name: value for name, value in vars(self).items() if value and name != "path"}
        (self.path / _SETTINGS).write_text(
            yaml.safe_dump(given, allow_unicode=True), encoding="utf-8"
        )

    def resources(self) -> dict[str, Any]:
        for name in ("resources.json", "resources.json.default"):
            if (file := self.path / "local" / name).is_file():
                return json.loads(file.read_bytes())
        raise InputError(
            f"{self.path} is no FLARE startup kit: name the folder that holds `startup`."
        )

    def write_resources(self, resources: dict[str, Any]) -> None:
        (self.path / "local/resources.json").write_text(json.dumps(resources, indent=2))

    def data_file(self) -> str:
        if self.data is None:
            raise InputError(
                "This site has named no data: run fedlangevin-deploy join with --data."
            )
        return self.data

    def own_files(self) -> dict[str, str]:
        return {name: file for name in ("test", "validation") if (file := getattr(self, name))}

    def secret(self) -> str:
        """From which a site's private noise comes. It stays, so that a run can resume."""
        file = self.path / "local/fedlangevin.secret"
        if not file.exists():
            with os.fdopen(os.open(file, os.O_WRONLY | os.O_CREAT, 0o600), "w") as opened:
                opened.write(secrets.token_hex(32))
        return file.read_text()

    @property
    def sent_file(self) -> Path:
        return self.path / "fedlangevin_sent.jsonl"

    @property
    def failure_file(self) -> Path:
        return self.path / "fedlangevin_failure.txt"

    @property
    def log_file(self) -> Path:
        return self.path / "fedlangevin.log"
