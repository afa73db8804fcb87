"""A FLARE job's folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedlangevin.deploy.kits import CONTROLLER, EXECUTOR
from fedlangevin.errors import InputError

ASSIGNMENT, OUTCOME, RESULT = "assignment.safetensors", "outcome.json", "run"


@dataclass(frozen=True)
class JobFolder:
    path: Path

    def write(self, name: str, assignment: bytes, sites: dict[str, str], timeout: float) -> None:
        """`name` is that of the run folder on the server, which the same job then continues."""
        meta = {
            "name": name,
            "deploy_map": {"app": ["server", *sites]},
            "min_clients": len(sites),
            "mandatory_clients": list(sites),
            "resource_spec": {},
        }
        workflow = {"id": "run", "path": CONTROLLER, "args": {"run": name}}
        executor = {"tasks": ["*"], "executor": {"path": EXECUTOR, "args": {}}}
        files = {
            "meta.json": meta,
            "supervision.json": {"sites": sites, "timeout": timeout},
            "app/config/config_fed_server.json": {"format_version": 2, "workflows": [workflow]},
            "app/config/config_fed_client.json": {"format_version": 2, "executors": [executor]},
        }
        (self.path / "app/config").mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            (self.path / file).write_text(json.dumps(content, indent=1) + "\n")
        (self.path / "app/config" / ASSIGNMENT).write_bytes(assignment)

    def assignment(self) -> bytes:
        return self._read(f"app/config/{ASSIGNMENT}")

    def supervision(self) -> dict[str, Any]:
        return json.loads(self._read("supervision.json"))

    def _read(self, name: str) -> bytes:
        if not (self.path / name).is_file():
            raise InputError(
                f"{self.path} is no job of ours: write one with fedlangevin-deploy job."
            )
        return (self.path / name).read_bytes()
