"""Kits say when they end, and can be renewed."""

import datetime
from pathlib import Path

import pytest

from fedlangevin.cli.deploy import main as deploy
from fedlangevin.deploy import certificates
from fedlangevin.deploy.kits import Kit

pytest.importorskip("nvflare")


def test_a_renewed_kit_has_new_keys_and_its_old_records(hospitals, command, monkeypatch):
    said = command("setup old localhost:8002 north,south", entry=deploy)
    end = certificates.end_of(Path("old/north"))
    assert 358 < (end - datetime.date.today()).days < 362
    assert str(end) in said and str(end) in Path("old/north/README.md").read_text()
    command("join old/north --data", hospitals[0], entry=deploy)
    kit = Kit.read(Path("old/north"))
    kit.ledger_file.write_text("spent")
    secret, policy = kit.secret(), kit.policy_file.read_text()

    command("setup new localhost:8002 north,south", entry=deploy)
    assert "no new kit for the party" in command(
        "renew old/north new/south", entry=deploy, status=2
    )
    command("renew old/north new/north", entry=deploy)
    for name in ("client.key", "client.crt", "rootCA.pem"):
        assert len({Path(age, "north/startup", name).read_bytes() for age in ("old", "new")}) == 1
    assert (kit.ledger_file.read_text(), kit.secret()) == ("spent", secret)
    assert Kit.read(kit.path) == kit and kit.policy_file.read_text() == policy

    for days, status, words in [(30, 0, "within 45 days"), (-1, 2, "ended on")]:
        soon = datetime.date.today() + datetime.timedelta(days)
        monkeypatch.setattr(certificates, "end_of", lambda kit, soon=soon: soon)
        said = command("join old/north --data", hospitals[0], entry=deploy, status=status)
        assert words in said and "renew" in said


def test_flare_s_own_error_is_reported(command, monkeypatch):
    from nvflare.lighter.impl.cert import CertBuilder

    def fail(*_):
        raise OSError("the key store is full")

    monkeypatch.setattr(CertBuilder, "build", fail)
    said = command("setup kits localhost north,south", entry=deploy, status=2)
    assert "the key store is full" in said and not Path("kits").exists()
