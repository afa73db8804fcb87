"""Real FLARE servers and sites, which these tests start on loopback."""

import json
import shutil
import socket
import ssl
import tempfile
import threading
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

import fedlangevin
from fedlangevin.cli.deploy import main as deploy
from fedlangevin.deploy.federation import SERVER, Federation
from fedlangevin.deploy.kits import Kit
from tests.deploy.in_memory import assert_same_draws, write_arrays

pytest.importorskip("nvflare")

STUDY = (
    "data=sites model=logistic sampler=fald sampler.p_c=0.5 warm_start=none run.iterations=400 "
    "run.checkpoint_every=40 device=cpu"
)


@contextmanager
def meanwhile(action):
    """Call it again and again in a thread, until it returns True or the block ends."""
    done = threading.Event()

    def repeat():
        while not (done.wait(0.2) or action()):
            pass

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.mark.slow
def test_a_deployed_regression_keeps_to_loopback_and_cleans_up(hospitals, monkeypatch):
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(Path("scratch").absolute()))
    addresses, children, before = set(), set(), set(psutil.Process().children(recursive=True))

    def watch():
        for child in set(psutil.Process().children(recursive=True)) - before:
            children.add(child)
            with suppress(psutil.Error):
                ends = [end for c in child.net_connections() for end in (c.laddr, c.raddr)]
                addresses.update(end.ip for end in ends if end)

    formula, sites = "outcome ~ age + smoker", {file.stem: file for file in hospitals[:2]}
    with meanwhile(watch):
        run = fedlangevin.regress(formula, sites, transport="deployed", folder="run")
    assert addresses == {"127.0.0.1"} and len(children) >= 6
    assert not any(c.is_running() and c.status() != psutil.STATUS_ZOMBIE for c in children)
    assert not list(Path("scratch").glob("fedlangevin-*"))
    assert set(pd.read_json("run/sent.jsonl", lines=True)["site"]) == set(sites)
    expected = fedlangevin.regress(formula, sites).coefficients()
    pd.testing.assert_frame_equal(run.coefficients(), expected, atol=1e-6)


@pytest.fixture
def federation(command):
    """As a coordinator and two administrators would set it up, but not yet started."""
    command(write_arrays(sizes=(20, 30)), STUDY, "hydra.run.dir=one")
    with closing(Federation(Path("kits").absolute(), ["north", "south"])) as made:
        command("join", made.path(SERVER), "--test sites/test.npz", entry=deploy)
        for index, site in enumerate(made.sites):
            command("join", made.path(site), f"--data sites/client_{index}.npz", entry=deploy)
        yield made


def has_checkpoint(federation):
    return (federation.path(SERVER) / "fedlangevin_runs/study/checkpoint.safetensors").exists()


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["south", SERVER])
@pytest.mark.parametrize("moment", ["enrolling", "sampling"])
def test_a_killed_participant_comes_back_to_the_same_draws(victim, moment, federation, command):
    def kill_and_start():
        is_enrolling = Kit(federation.path("south")).sent_file.exists()
        if not (is_enrolling if moment == "enrolling" else has_checkpoint(federation)):
            return False
        federation.kill(victim)
        time.sleep(1)
        federation.start(victim)
        return True

    command("job study north,south", STUDY, "run.peer_timeout=120", entry=deploy)
    for participant in (SERVER, *federation.sites):
        federation.start(participant)
    with meanwhile(kill_and_start):
        said = command("run study", federation.admin_kit, "many", entry=deploy)
    assert "goes on from its checkpoint" in said
    assert_same_draws("one", "many")


@pytest.mark.slow
def test_a_site_that_stays_away_is_named_and_the_run_resumes(federation, command):
    def kill():
        return has_checkpoint(federation) and not federation.kill("south")

    command("job study north,south", STUDY, "run.peer_timeout=25", entry=deploy)
    for participant in (SERVER, *federation.sites):
        federation.start(participant)
    with meanwhile(kill):
        said = command("run study", federation.admin_kit, "many", entry=deploy, status=1)
    assert "Site 'south' has been away for 25 s" in said and "same command" in said
    federation.start("south")
    command("run study", federation.admin_kit, "many", entry=deploy)
    assert "Resuming at iteration" in Kit(federation.path(SERVER)).log_file.read_text()
    assert_same_draws("one", "many")


@pytest.mark.slow
def test_a_run_goes_on_while_a_site_is_stopped_and_the_site_rejoins(federation, command):
    def stop_for_a_while():
        if not has_checkpoint(federation):
            return False
        processes = federation.processes("south")
        for process in processes:
            process.suspend()
        time.sleep(5)
        for process in processes:
            process.resume()
        return True

    line = STUDY.replace("iterations=400", "iterations=1500")
    late = "sampler.tau=1 run.deadline=1 run.quorum=1"
    command("job study north,south", line, late, entry=deploy)
    for participant in (SERVER, *federation.sites):
        federation.start(participant)
    with meanwhile(stop_for_a_while):
        said = command("run study", federation.admin_kit, "many", entry=deploy)
    record = json.loads(Path("many/run.json").read_text())
    missed = record["missed_rounds"]["south"]
    assert len(missed) > 5 and missed[-1] < record["metrics"]["rounds"]
    assert "Site 'south' missed" in said and "goes on from its checkpoint" not in said
    assert record["metrics"]["accuracy"] > 0.8


@pytest.mark.slow
def test_a_site_with_another_authority_s_certificate_gets_nothing(federation, command):
    kit = federation.path("south")
    other = Federation(Path("other").absolute(), ["south"]).path("south")
    for name in ("client.crt", "client.key"):
        shutil.copy(other / "startup" / name, kit / "startup")
    command("job study north,south", STUDY, "run.peer_timeout=30", entry=deploy)
    for participant in (SERVER, *federation.sites):
        federation.start(participant)
    said = command("run study", federation.admin_kit, "many", entry=deploy, status=1)
    assert "Error: Site 'south' has been away" in said
    assert not list(kit.rglob("assignment*")) and not Kit(kit).sent_file.exists()

    def first_bytes_for(holder):
        context = ssl.create_default_context(cafile=kit / "startup/rootCA.pem")
        context.check_hostname = False
        if holder is not None:
            context.load_cert_chain(holder / "startup/client.crt", holder / "startup/client.key")
        plain = socket.create_connection(("127.0.0.1", federation.port), 10)
        with suppress(ssl.SSLError, ConnectionError), plain, context.wrap_socket(plain) as secured:
            secured.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            return secured.recv(4)
        return b""

    assert list(map(first_bytes_for, (federation.path("north"), other, None))) == [
        b"HTTP",
        b"",
        b"",
    ]
