"""A federation's startup kits, from the server's address and the sites' names."""

import io
import re
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from fedlangevin.deploy import certificates
from fedlangevin.errors import InputError

ADMIN = "admin@localhost.local"
_USUAL_PORT = 8002
_BUILDERS = (
    "workspace.WorkspaceBuilder",
    "static_file.StaticFileBuilder",
    "cert.CertBuilder",
    "signature.SignatureBuilder",
)
_FOR_THE_STEWARD = """# The site {site}

This folder is your site's kit. It holds your private key, so keep it to this machine.

## Ports

Open no incoming port. The site connects out to {host} on TCP port {port}, with mutual TLS.

## Joining

Install the coordinator's version of fedlangevin, with its `deploy` extra. Then, in this folder:

    fedlangevin-deploy join . --data YOUR_TABLE.csv

That writes `local/fedlangevin_policy.yaml`. List there the `columns` that studies may use, and set
`approval: required`, so that only jobs which you have read can run. For each job that you are sent:

    fedlangevin-deploy check JOB YOUR_TABLE.csv --policy local/fedlangevin_policy.yaml
    fedlangevin-deploy approve JOB .

## Starting and stopping

    startup/start.sh
    startup/stop_fl.sh

Stopping loses nothing: a run waits for you, and goes on from its checkpoint.

## Renewing

This kit's certificate ends on {end}. The coordinator then sends you a new kit. Stop the site, and
run `fedlangevin-deploy renew . NEW_KIT`, which keeps your policy, records and ledger of ε.

## What has left

`fedlangevin_sent.jsonl` has a line for each reply and each refusal, with its job and submitter.
"""


def provision(
    scratch: Path, server: str, address: dict[str, Any], sites: dict[str, dict[str, Any]]
) -> Path:
    """Make each participant's kit, and return their folder. `sites` maps names to options."""
    from nvflare.lighter.provision import prepare_builders, prepare_project
    from nvflare.lighter.provisioner import Provisioner

    roles = {
        server: {"type": "server", **address},
        ADMIN: {"type": "admin", "role": "project_admin"},
        **{site: {"type": "client", **options} for site, options in sites.items()},
    }
    project = {
        "api_version": 3,
        "name": "local",
        "participants": [{"name": name, "org": "local", **role} for name, role in roles.items()],
        "builders": [{"path": f"nvflare.lighter.impl.{name}"} for name in _BUILDERS],
    }
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            provisioner = Provisioner(str(scratch), prepare_builders(project))
            # FLARE catches its builders' errors, and only notes them.
            errors = provisioner.provision(prepare_project(project)).get_errors()
        except (ValueError, RuntimeError, OSError) as error:
            errors = [str(error)]
    if not (made := scratch / "local/prod_00").is_dir():
        cause = " ".join(errors).removeprefix("Exception ").partition(" raised during")[0]
        raise InputError(
            f"FLARE cannot write the kits ({cause:.300}). Correct that, and try again."
        )
    return made


def write_kits(folder: Path, address: str, sites: Sequence[str]) -> None:
    """Write kits named `server`, `admin` and after each site. The authority's key is discarded."""
    found = re.fullmatch(
        r"([A-Za-z0-9](?:[A-Za-z0-9.-]{0,61}[A-Za-z0-9])?)(?::(\d{1,5}))?", address
    )
    if found is None or not 0 < (port := int(found[2] or _USUAL_PORT)) < 2**16:
        raise InputError(f"{address!r} is no address: give a host, as in fl.example.org:8002.")
    host = found[1]
    if odd := [s for s in sites if "." in s or s.lower() in ("server", "admin", host.lower())]:
        raise InputError(
            f"A site cannot be called {odd[0]!r}: choose a name without a dot or a role."
        )
    with tempfile.TemporaryDirectory() as scratch:
        made = provision(Path(scratch), host, {"fed_learn_port": port}, {s: {} for s in sites})
        for name, kit in {host: "server", ADMIN: "admin", **{s: s for s in sites}}.items():
            shutil.copytree(made / name, folder / kit)
    end = certificates.end_of(folder / "server")
    for site in sites:
        page = _FOR_THE_STEWARD.format(site=site, host=host, port=port, end=end)
        (folder / site / "README.md").write_text(page, encoding="utf-8")
    print(
        f"The kits are in {folder}. Send each site its own, by a safe way; its README.md says what "
        f"to do.\nOn {host}, open TCP port {port}, and run: fedlangevin-deploy join server && "
        f"server/startup/start.sh\nTheir certificates end on {end}. Before then, set up new kits, "
        "and have each party run fedlangevin-deploy renew."
    )
