"""The server's end of a deployed run, over any link."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fedlangevin.deploy import certificates, jobs
from fedlangevin.deploy.kits import Kit
from fedlangevin.deploy.requests import Lateness
from fedlangevin.deploy.transport import Deployed, Link
from fedlangevin.devices import choose_device
from fedlangevin.errors import FedLangevinError
from fedlangevin.runs.job import Job
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.storage.folder import RunFolder


def serve(content: bytes, kit: Kit, path: Path, link: Link) -> dict[str, Any]:
    """Start or resume the run in this folder. Return its error as plain data, or {} if none."""
    try:
        spec = jobs.from_bytes(content, kit.trusted)
        device = choose_device(kit.device or spec.device)
        lateness = Lateness(spec.attendance.deadline or 0, spec.quorum) if spec.quorum else None
        limit = int(spec.largest_reply * 1e6)
        transport = Deployed(link, spec.sites, device, spec.timeout, limit, lateness)
        certificates.check(kit.path)
        target = replace(spec.target, files=dict.fromkeys(spec.sites.values()))
        if isinstance(target, NetworkTarget):
            target = replace(target, server_files=kit.own_files())
        with (folder := RunFolder(path)).claimed(resume=True) as record:
            transport.site.is_masked = spec.secure_aggregation
            transport.enrol(jobs.to_bytes(replace(spec, origin={})), path.name)
            spec = replace(spec, target=target, origin=kit.origin or spec.origin)
            Job(spec, folder, record, transport, device).run()
    except FedLangevinError as error:
        return {"error": type(error).__name__, "message": str(error)}
    return {}
