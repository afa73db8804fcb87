"""`sample`: from a module and the clients' data to a posterior."""

import dataclasses
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from fedlangevin import settings
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.data.encoding import Encoding, as_tensor
from fedlangevin.devices import choose_device
from fedlangevin.errors import InputError
from fedlangevin.federation import ALONE
from fedlangevin.potentials.likelihoods import Categorical, as_likelihood
from fedlangevin.randomness import seeded_globally
from fedlangevin.runs import resuming
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.job import Job
from fedlangevin.runs.problem import network_problem
from fedlangevin.runs.reading.run import Run
from fedlangevin.runs.reading.stored import LikelihoodLike, StoredPosterior
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.warm_starts.methods import FederatedWarmStart, NoWarmStart, WarmStart
from fedlangevin.samplers import Sampler, VRFALDStar

Data = Dataset[Any] | Sequence[Any]
"""A torch `Dataset` of (input, target) pairs, or one pair of tensors or arrays."""

_FEDERATED = FederatedWarmStart()


def sample(
    model: nn.Module | Callable[[], nn.Module],
    clients: Sequence[Data] | Mapping[Any, Data],
    sampler: Sampler | None = None,
    *,
    likelihood: LikelihoodLike | None = None,
    prior_variance: float = 1.0,
    warm_start: WarmStart | None = _FEDERATED,
    iterations: int = 2000,
    burn_in: int | None = None,
    thinning: int | None = None,
    chains: int = 1,
    seed: int = 0,
    test: Data | None = None,
    device: str = "auto",
    engine: str = "auto",
    precision: str = "full",
    folder: str | Path | None = None,
    resume: bool = False,
) -> Run:
    """Sample the posterior of the model's trainable parameters. The model is not changed.

    Args:
        model: A module, from whose weights all chains start; or a function that builds one, which
            gives each chain its own.
        clients: One data set for each client. Each is read into memory once.
        sampler: By default, `VRFALDStar()` with an automatic step size.
        likelihood: `Categorical()` (the default), `Gaussian(noise_std)`, or a function from outputs
            and targets to each example's negative log-likelihood.
        warm_start: How the chains reach a mode first; None starts at the model's weights.
        test: Data to score while sampling, for the run's `metrics` and TensorBoard.
        folder: Where the run is kept. By default a temporary folder, which lasts as long as the
            result does.
        resume: Continue the run in `folder`, if there is one.
    """
    settings.check(
        chains=chains,
        seed=seed,
        prior={"variance": prior_variance},
        model={"engine": engine, "precision": precision},
    )
    length = settings.Length.following(iterations, burn_in=burn_in, thinning=thinning)
    sampler = dataclasses.replace(sampler or VRFALDStar())
    warm_start, likelihood = warm_start or NoWarmStart(), as_likelihood(likelihood or Categorical())
    named = clients if isinstance(clients, Mapping) else dict(enumerate(clients))
    if not named:
        raise InputError("There are no clients: give one data set for each.")
    parts = [_examples(data, f"Client {name}") for name, data in named.items()]
    data = Clients.of(parts, len(parts))
    encoding, held_out = Encoding.like(data.examples.inputs), {}
    if test is not None:
        examples = _examples(test, "The test set")
        held_out["test"] = Examples(encoding.encode(examples.inputs), examples.targets)
    problem = network_problem(
        (lambda: model) if isinstance(model, nn.Module) else model,
        data,
        held_out,
        likelihood=likelihood,
        prior_variance=prior_variance,
        encoding=encoding,
        classes=None,
        engine=engine,
        precision=precision,
        device=choose_device(device),
        seed=seed,
        world=ALONE,
    )
    config: dict[str, Any] = {
        "seed": seed,
        "chains": chains,
        "run": dataclasses.asdict(length),
        "sampler": {"name": _name(sampler), **dataclasses.asdict(sampler)},
        "warm_start": {"name": warm_start.name, **dataclasses.asdict(warm_start)},
        "model": {"engine": engine, "precision": precision},
        "likelihood": likelihood.to_json(),
        "prior": {"variance": prior_variance},
    }
    kept = RunFolder(folder if folder is not None else tempfile.mkdtemp(prefix="fedlangevin-"))
    if folder is None:
        weakref.finalize(kept, shutil.rmtree, kept.path, ignore_errors=True)
    with kept.locked():
        if resume and kept.holds_run():
            asked = config | {
                "run": {"iterations": iterations, "burn_in": burn_in, "thinning": thinning}
            }
            config = resuming.continued(kept.record()["config"], settings.flatten(asked))
        else:
            kept.refuse_to_overwrite()
        metrics = Job(
            problem=problem,
            sampler=sampler,
            warm_start=warm_start,
            length=settings.Length(**config["run"]),
            chains=chains,
            seed=seed,
            folder=kept,
            config=config,
        ).run()
    diagnostics.warn_if_unconverged(sampler, metrics)
    assert problem.model is not None
    module = problem.model.original()
    return Run(StoredPosterior(kept, model=module, likelihood=likelihood, device=device))


def _name(sampler: Sampler) -> str:
    """A built-in sampler goes by its file's name, as on the command line."""
    package, _, file = type(sampler).__module__.rpartition(".")
    return file if package == "fedlangevin.samplers" else type(sampler).__name__


def _examples(data: Any, source: str) -> Examples:
    if isinstance(data, Dataset):
        with seeded_globally(0):  # Its transforms may be random.
            batches = list(DataLoader(data, batch_size=256))
        if not batches:
            raise InputError(f"{source} is empty: leave it out.")
        is_paired = isinstance(batches[0], list | tuple)
        data = [torch.cat(part) for part in zip(*batches, strict=True)] if is_paired else None
    if not isinstance(data, list | tuple) or len(data) != 2:
        raise InputError(f"{source} must be a pair (inputs, targets), or a Dataset of such pairs.")
    return Examples(as_tensor(data[0]), as_tensor(data[1])).checked(source)
