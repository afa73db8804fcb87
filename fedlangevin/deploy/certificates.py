"""When a kit's certificates end, and putting new ones in their place."""

import datetime
import logging
import shutil
from pathlib import Path
from typing import Any

from fedlangevin.errors import InputError

log = logging.getLogger(__name__)

_DAYS_OF_WARNING = 45
RENEWAL = "Write new kits with fedlangevin-deploy setup, and have each party run its renew."


def end_of(kit: Path) -> datetime.date | None:
    """Return the day on which the first of the kit's certificates ends, or None if it has none."""
    ends = [one.not_valid_after_utc.date() for one in _certificates(kit).values()]
    return min(ends, default=None)


def check(kit: Path) -> None:
    """Refuse a kit whose certificate has ended, and warn of one that soon will."""
    if (end := end_of(kit)) is None:
        return
    if (days := (end - datetime.date.today()).days) < 0:
        raise InputError(f"The certificate in {kit} ended on {end}. {RENEWAL}")
    if days <= _DAYS_OF_WARNING:
        log.warning("This kit's certificate ends on %s, within 45 days. " + RENEWAL, end)


def renew(kit: Path, new: Path) -> None:
    """Give a kit the keys and certificates of a new one, and leave all else of it as it is."""
    own = [
        {name: one.subject for name, one in _certificates(path).items() if name != "rootCA.pem"}
        for path in (kit, new)
    ]
    if not own[0] or own[0] != own[1] or kit.resolve() == new.resolve():
        raise InputError(f"{new} is no new kit for the party of {kit}. Name your own two kits.")
    check(new)
    staged, former = kit / "startup.new", kit / "startup.old"
    for leftover in (staged, former):
        shutil.rmtree(leftover, ignore_errors=True)
    shutil.copytree(new / "startup", staged)
    (kit / "startup").rename(former)
    staged.rename(kit / "startup")
    shutil.rmtree(former)


def _certificates(kit: Path) -> dict[str, Any]:
    if not (files := sorted([*kit.glob("startup/*.crt"), *kit.glob("startup/rootCA.pem")])):
        return {}
    from cryptography import x509

    try:
        return {file.name: x509.load_pem_x509_certificate(file.read_bytes()) for file in files}
    except (OSError, ValueError) as error:
        raise InputError(f"A certificate in {kit} cannot be read. Copy the kit again.") from error
