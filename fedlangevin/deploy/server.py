"""The server's side of a deployed run, over any link."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fedlangevin.deploy.assignment import Assignment
from fedlangevin.deploy.kits import Kit
from fedlangevin.devices import choose_device
from fedlangevin.errors import FedLangevinError
from fedlangevin.runs.job import Job
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.transports.deployed import Deployed, Link


def serve(content: bytes, kit: Kit, path: Path, link: Link) -> dict[str, Any]:
    """Start the run in this folder, or go on with it. Returns how that ended, as plain data."""
    try:
        assignment = Assignment.from_bytes(content, kit.trusted)
        device = choose_device(kit.device or assignment.device)
        limit = int(assignment.largest_reply * 1e6)
        transport = Deployed(link, assignment.sites, device, assignment.timeout, limit)
        with (folder := RunFolder(path)).claimed(resume=True) as record:
            agreed = transport.enrol(replace(assignment, origin={}).to_bytes())
            target = assignment.recipe.at_server(agreed, kit.own_files())
            assignment = replace(assignment, origin=kit.origin or assignment.origin)
            Job(assignment.description(target), folder, record, transport, device).run()
    except FedLangevinError as error:
        return {"error": type(error).__name__, "message": str(error)}
    return {}
