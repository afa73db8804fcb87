"""`fedlangevin-deploy`: set up a FLARE federation, and run a study on it."""

import argparse
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedlangevin.cli import messages
from fedlangevin.config import settings
from fedlangevin.deploy import certificates
from fedlangevin.deploy.kits import JobFolder, Kit
from fedlangevin.errors import InputError, ResumableError
from fedlangevin.federation.policy import SitePolicy, read_policy


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("fedlangevin-deploy", description=__doc__.partition(": ")[2])
    commands = parser.add_subparsers(required=True)

    def command(action: Any, *positional: tuple[str, str]) -> argparse.ArgumentParser:
        added = commands.add_parser(action.__name__[1:], help=action.__doc__)
        added.set_defaults(action=action)
        for name, meaning in positional:
            added.add_argument(name, type=Path, help=meaning)
        return added

    folder = "job", "the job's folder"
    setup = command(_setup, ("folder", "a new folder, for the kits"))
    setup.add_argument("address", help="the server's, as HOST or HOST:PORT")
    setup.add_argument("sites", help="their names, with commas")
    job = command(
        _job,
        ("job", "a new folder, whose name is the run's"),
        ("sites", "their names in the federation, with commas"),
    )
    job.add_argument("overrides", nargs="*", help="as for fedlangevin, but with no data.file")
    check = command(_check, folder, ("data", "this site's file"))
    join = command(_join, ("kit", "this participant's FLARE startup kit"))
    join.add_argument("--data", type=Path, help="a site's file")
    join.add_argument("--test", type=Path, help="the server's own .npz, for data=sites")
    join.add_argument("--device", help="in place of the job's")
    for each in (check, join):
        each.add_argument("--policy", type=Path, help="the site's limits, as a YAML file")
    command(_renew, ("kit", "this participant's kit"), ("new", "its new one, from a later setup"))
    approve = command(_approve, folder, ("kit", "this site's FLARE startup kit"))
    for each in (check, join, approve):
        each.add_argument(
            "--trust",
            action="append",
            default=[],
            metavar="NAME",
            help="a model or a sampler of the study's own, which may be imported or fetched",
        )
    command(
        _run,
        folder,
        ("kit", "the admin's FLARE startup kit"),
        ("output", "where the finished run goes"),
    )
    return parser


def _new(path: Path) -> Path:
    """Return the path, unless it is a file or a folder that is not empty."""
    if path.exists() and (path.is_file() or any(path.iterdir())):
        raise InputError(f"{path} exists, and is never overwritten: choose another folder.")
    return path


def _site_names(text: Any) -> list[str]:
    sites = str(text).split(",")
    if not all(re.fullmatch(r"\w[\w.-]*", name, re.ASCII) for name in sites):
        raise InputError("FLARE takes names of letters, digits, dots and hyphens: rename the site.")
    if len({site.lower() for site in sites}) < max(2, len(sites)):
        raise InputError("Name two or more sites, each once, as in north,south.")
    return sites


def _setup(arguments: argparse.Namespace) -> None:
    """write the kits of the server, the coordinator and every site"""
    from fedlangevin.deploy.provisioning import write_kits
    from fedlangevin.deploy.supervision import require_flare

    require_flare()
    write_kits(_new(arguments.folder), arguments.address, _site_names(arguments.sites))


def _job(arguments: argparse.Namespace) -> None:
    """write a job, which holds no data and no paths"""
    from fedlangevin.cli.config import Choices, find_modules_here, overridden_keys
    from fedlangevin.cli.main import composed
    from fedlangevin.cli.targets import spec_of
    from fedlangevin.data.dataset import EVERYONE
    from fedlangevin.deploy import jobs
    from fedlangevin.devices import choose_device

    path, sites = _new(arguments.job), _site_names(arguments.sites)
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", path.absolute().name, re.ASCII):
        raise InputError(
            "FLARE takes a job's name of letters, digits, dots and hyphens, which starts with a "
            "letter or a digit: rename it."
        )
    find_modules_here()
    config = composed(arguments.overrides)
    del config["resume"]
    if config["data"]["file"] is not None:
        raise InputError("A job names no data.file: each site names its own, when it joins.")
    config["data"]["root"], config["warm_start"]["cache"] = "data", None
    config["partition"]["clients"], config["transport"] = len(sites), "deployed"
    overridden = overridden_keys(arguments.overrides, config)
    spec = spec_of(Choices(config), overridden, choose_device("cpu"), EVERYONE)
    spec = jobs.deployable(spec, {site: site for site in sites})
    JobFolder(path).write(
        path.absolute().name, jobs.to_bytes(spec), spec.sites, spec.timeout, spec.quorum
    )
    (path / "study.json").write_text(jobs.readable(spec) + "\n", encoding="utf-8")
    print(f"Written to {path}. Send it to the sites, which can check their files against it.")


def _reviewed(arguments: argparse.Namespace) -> Any:
    """Open the job, print its summary, and return its specification."""
    from fedlangevin.cli.config import find_modules_here
    from fedlangevin.deploy import review

    find_modules_here()
    print(review.summary(spec := review.opened(JobFolder(arguments.job), arguments.trust)))
    return spec


def _check(arguments: argparse.Namespace) -> None:
    """show what a job would run, and try it on a site's file and policy; nothing is sent"""
    from fedlangevin.deploy import review

    policy = read_policy(arguments.policy) if arguments.policy else SitePolicy()
    print(review.tried_on(_reviewed(arguments), arguments.data, policy))


def _approve(arguments: argparse.Namespace) -> None:
    """let a site whose policy requires approval run this job"""
    from fedlangevin.deploy.jobs import digest_of

    (kit := Kit.read(arguments.kit)).data_file()
    policy, digest = kit.policy(), digest_of(_reviewed(arguments))
    kit.write_policy(replace(policy, approved=list(dict.fromkeys([*policy.approved, digest]))))
    print(f"Approved, in {kit.policy_file}.")


def _join(arguments: argparse.Namespace) -> None:
    """prepare a site's or the server's kit, before FLARE starts"""
    given: dict[str, Any] = {"trusted": arguments.trust, "device": arguments.device}
    (settings.DEVICE | settings.NULL).check("--device", arguments.device)
    for name in ("data", "test"):
        if (file := getattr(arguments, name)) is not None:
            if not file.is_file():
                raise InputError(f"There is no file {file}. Check the path.")
            given[name] = str(file.absolute())
    kit = replace(Kit(arguments.kit), **given)
    if (kit.path / "startup/fed_client.json").exists():
        kit.data_file()
        kit.write_policy(read_policy(arguments.policy) if arguments.policy else kit.policy())
        print(f"This site enforces {kit.policy_file}, which it reads again for each job.")
    elif arguments.policy is not None:
        raise InputError(f"{kit.path} is no site's kit, and only a site has a policy.")
    certificates.check(kit.path)
    kit.join()
    if end := certificates.end_of(kit.path):
        print(f"Its certificate ends on {end}.")
    print(f"{kit.path} is ready. Start FLARE as usual, or start it again if it is running.")


def _renew(arguments: argparse.Namespace) -> None:
    """take a new kit's certificates, and keep this kit's policy, ledger and records"""
    certificates.renew(arguments.kit, arguments.new)
    end = certificates.end_of(arguments.kit)
    print(f"{arguments.kit} now lasts until {end}. Start FLARE again, and delete {arguments.new}.")


def _run(arguments: argparse.Namespace) -> None:
    """submit a job, see it through every interruption, and fetch its run folder"""
    from fedlangevin.deploy.supervision import Supervisor

    output = _new(arguments.output)
    try:
        Supervisor(JobFolder(arguments.job), arguments.kit).run(output)
    except ResumableError as error:
        error.args = (f"{error} The same command continues the run.",)
        raise

    from fedlangevin.cli.summary import print_summary
    from fedlangevin.report.tables import only_optimised
    from fedlangevin.runs.evaluation import diagnostics
    from fedlangevin.runs.storage.folder import RunFolder

    print_summary(folder := RunFolder(output))
    if not only_optimised(folder.record()) and (text := diagnostics.warning(folder.metrics())):
        print(f"Warning: {text}")


def main() -> None:
    arguments = _parser().parse_args()
    messages.log_to_console()
    with messages.without_traceback():
        arguments.action(arguments)
