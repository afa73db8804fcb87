"""What fedlangevin keeps in FLARE's folders: a participant's kit, and a job."""

import json
import os
import secrets
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock

from fedlangevin.config.settings import values_of
from fedlangevin.errors import InputError, first_line
from fedlangevin.federation.policy import SitePolicy, read_policy

CONTROLLER, EXECUTOR = (
    f"fedlangevin.deploy.flare.{name}" for name in ("RunController", "SiteExecutor")
)
_SETTINGS, _SECRET_BYTES = "local/fedlangevin.yaml", 32
_RIGHTS = (
    "submit_job",
    "clone_job",
    "manage_job",
    "download_job",
    "view",
    "operate",
    "shell_commands",
)


@dataclass(frozen=True)
class Kit:
    """A participant's FLARE startup kit, with the settings and files that fedlangevin adds."""

    path: Path
    data: str | None = None
    """The path of a site's data file."""
    trusted: list[str] = field(default_factory=list)
    device: str | None = None
    test: str | None = None
    validation: str | None = None
    """The path of the server's own validation data, as `test` is of its test data."""
    folder: str | None = None
    """On the server, a fixed run folder, in place of one per job under `fedlangevin_runs`."""
    origin: dict[str, Any] | None = None
    """The command's settings, given with `folder`. They hold paths, so the job omits them."""
    storage: str | None = None
    """Where a site keeps its own checkpoints, if not in its kit."""
    is_local: bool = False
    """Whether the analyst made this kit for one run on their own data, and so sets its policy."""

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
        resources["allow_log_streaming"] = False
        # FLARE's defaults keep jobs and results in a temporary folder that all users share.
        own = json.dumps(f"{self.path.absolute()}/")[1:-1]
        self.write_resources(json.loads(json.dumps(resources).replace("/tmp/nvflare/", own)))
        self._forbid(["byoc"] if self.data is None else ["byoc", "shell_commands"])
        given = {name: value for name, value in vars(self).items() if value and name != "path"}
        (self.path / _SETTINGS).write_text(
            yaml.safe_dump(given, allow_unicode=True), encoding="utf-8"
        )

    def _forbid(self, rights: list[str]) -> None:
        """Deny these rights to every role, such as running a job's own code or shell commands."""
        rules = self._local("authorization.json")
        for role, granted in rules["permissions"].items():
            each = dict.fromkeys(_RIGHTS, granted) if isinstance(granted, str) else granted
            rules["permissions"][role] = each | dict.fromkeys(rights, "none")
        (self.path / "local/authorization.json").write_text(json.dumps(rules, indent=2))

    def policy(self) -> SitePolicy:
        """Read the site's policy. Each job reads it anew, so a change needs no restart."""
        return read_policy(self.policy_file) if self.policy_file.exists() else SitePolicy()

    def write_policy(self, policy: SitePolicy) -> None:
        rules = {k: list(v) if isinstance(v, tuple) else v for k, v in values_of(policy).items()}
        text = yaml.safe_dump(rules, allow_unicode=True, sort_keys=False)
        self.policy_file.write_text(text, encoding="utf-8")

    def resources(self) -> dict[str, Any]:
        return self._local("resources.json")

    def _local(self, file_name: str) -> dict[str, Any]:
        """Read a JSON file in the kit's `local` folder, or else FLARE's default for it."""
        for name in (file_name, f"{file_name}.default"):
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
        """Return the server's test and validation files by name, where it has them."""
        return {name: file for name in ("test", "validation") if (file := getattr(self, name))}

    def secret(self) -> str:
        """Return the secret that seeds the site's private noise. It is kept, so runs can resume."""
        file = self.path / "local/fedlangevin.secret"
        with FileLock(f"{file}.lock"):
            # A crash or a full disk may have left a part of one, which could be guessed.
            if not file.exists() or len(file.read_bytes().strip(b"\0 \r\n")) < 2 * _SECRET_BYTES:
                with tempfile.NamedTemporaryFile("w", dir=file.parent, delete=False) as new:
                    new.write(secrets.token_hex(_SECRET_BYTES))
                    new.flush()
                    os.fsync(new.fileno())
                Path(new.name).replace(file)
            return file.read_text()

    def storage_of(self, run: str) -> Path:
        return Path(self.storage, "run") if self.storage else self.path / "fedlangevin_states" / run

    @property
    def policy_file(self) -> Path:
        return self.path / "local/fedlangevin_policy.yaml"

    @property
    def ledger_file(self) -> Path:
        return self.path / "fedlangevin_ledger.jsonl"

    @property
    def sets_folder(self) -> Path:
        return self.path / "fedlangevin_sets"

    @property
    def sent_file(self) -> Path:
        return self.path / "fedlangevin_sent.jsonl"

    @property
    def failure_file(self) -> Path:
        return self.path / "fedlangevin_failure.txt"

    @property
    def log_file(self) -> Path:
        return self.path / "fedlangevin.log"


ASSIGNMENT, OUTCOME, RESULT = "assignment.safetensors", "outcome.json", "run"


@dataclass(frozen=True)
class JobFolder:
    """The folder that is submitted to FLARE as a job."""

    path: Path

    def write(
        self,
        name: str,
        assignment: bytes,
        sites: dict[str, str],
        timeout: float,
        quorum: int | None = None,
    ) -> None:
        """Write the job. `name` names the server's run folder, which a resubmission continues."""
        meta = {
            "name": name,
            "deploy_map": {"app": ["server", *sites]},
            "min_clients": quorum or len(sites),
            "mandatory_clients": [] if quorum else list(sites),
            "resource_spec": {},
        }
        arguments = {"run": name} | ({"has_deadline": True} if quorum else {})
        workflow = {"id": "run", "path": CONTROLLER, "args": arguments}
        executor = {"tasks": ["*"], "executor": {"path": EXECUTOR, "args": {}}}
        files = {
            "meta.json": meta,
            "supervision.json": {"sites": sites, "timeout": timeout, "quorum": quorum},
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
