"""`sample` and `regress`: from a model and the clients' data to a posterior."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from fedlangevin import arguments
from fedlangevin.config.advice import naming_arguments
from fedlangevin.config.budget import Attendance, Budget
from fedlangevin.config.settings import DECIMAL, TRANSPORT, Length
from fedlangevin.data.forms import Collate, Data
from fedlangevin.data.given import by_name, divided
from fedlangevin.devices import choose_device
from fedlangevin.errors import InputError
from fedlangevin.federation.in_process import InProcess
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.models.specification import as_function
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods import Categorical, LikelihoodLike, as_likelihood
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.priors import GaussianPrior
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.job import Job
from fedlangevin.runs.loop import Callback
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.reading.run import Run
from fedlangevin.runs.reading.stored import StoredPosterior
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.warm_starts.methods import NoWarmStart, WarmStart
from fedlangevin.samplers import Exact, Sampler
from fedlangevin.tables.cells import codes_of
from fedlangevin.tables.rows import Reading
from fedlangevin.tables.sources import sources_of

if TYPE_CHECKING:
    from fedlangevin.regression.result import Regression


@naming_arguments()
def sample(
    model: nn.Module | Callable[[], nn.Module],
    clients: Sequence[Data] | Mapping[Any, Data],
    sampler: Sampler | None = None,
    *,
    likelihood: LikelihoodLike | None = None,
    prior: GaussianPrior | None = None,
    prior_variance: float | str | None = None,
    warm_start: WarmStart | None = arguments.FEDERATED,
    iterations: int | None = None,
    burn_in: int | None = None,
    thinning: int | None = None,
    chains: int | None = None,
    rounds: int | None = None,
    bytes: int | str | None = None,
    availability: float = 1.0,
    seed: int = 0,
    test: Data | Mapping[Any, Data] | None = None,
    collate_fn: Collate | None = None,
    ensemble: bool = False,
    device: str = "auto",
    engine: str = "auto",
    precision: str = "full",
    folder: str | Path | None = None,
    resume: bool = False,
    transport: str = "auto",
    policy: SitePolicy | None = None,
    secure_aggregation: bool = False,
    callbacks: Callback | Sequence[Callback] = (),
    progress: bool = True,
) -> Run:
    """Sample the posterior of the model's trainable parameters. The model is not changed.

    Args:
        model: A module, from whose weights all chains start; or a function that builds one, which
            gives each chain its own.
        clients: One data set for each client, in a list or by name: a pair of inputs and targets,
            a dict with `labels`, a `Dataset` or a `DataLoader`. DataFrames' columns and image
            folders' classes are matched by name.
        sampler: By default `KroneckerSGHMC(edition=2)`, which trains the model and tunes itself;
            within `bytes`, or `rounds` of 400 or fewer, `KroneckerFALD()`. With a prior or a warm
            start of yours it is `FedSGHMC()`, and for one linear layer `VRFALDStar()`.
        likelihood: `Categorical()` (the default), `Bernoulli()`, `Gaussian(noise_std)`, a
            function from outputs and targets to negative log-likelihoods, or one from outputs to
            a `torch.distributions` object.
        prior: `KroneckerSGHMC` chooses a network's prior. Otherwise it is `GaussianPrior(1.0)`, or
            wider for a linear regression that is left to us and whose units need it.
        prior_variance: Short for `prior=GaussianPrior(prior_variance)`.
        warm_start: How the chains reach a mode first; None starts at the model's weights. By
            default it is federated, unless the sampler trains the model itself or is private.
        iterations: The steps of each chain. By default the sampler chooses, from the sizes of the
            data and the model.
        burn_in: The first iterations, which give no draw. By default the sampler chooses.
        thinning: The iterations between draws. By default the sampler chooses.
        chains: By default 1; `KroneckerSGHMC` takes 4 to 8, or 2 for a large model.
        rounds: The most rounds of the whole run, with its warm start and its tuning. The run plans
            its length to end with draws.
        bytes: The most bytes that it sends, up and down together, as a number or like `"2GB"`.
        availability: Each client's chance of answering a round. A sampler that this would bias
            refuses it.
        seed: Fixes the initial weights, the batches and the noise.
        test: Data to score while sampling, for the run's `metrics` and TensorBoard. With a data
            set for each client by name, they also show the spread over those clients.
        collate_fn: Makes a batch of examples that differ in length, as for a `DataLoader`.
        ensemble: Also train and score a pooled deep ensemble that costs as much as the run.
        device: `"cpu"`, `"cuda"`, `"cuda:N"` or `"mps"`; `"auto"` prefers CUDA.
        engine: How the clients' gradients are batched; `"loop"` takes one after another.
        precision: `"bfloat16"` rounds the passes through the model.
        folder: Where the run is kept. By default a temporary folder, which lasts as long as the
            result does.
        resume: Continue the run in `folder`, if there is one.
        transport: `"deployed"` runs a server and a process for each client, on this machine.
        policy: Rehearse the study: refuse what a site with this `SitePolicy` would.
        secure_aggregation: Let the server see only sums over three sites or more.
        callbacks: Functions of the iteration and its scalars, which are called at each point of the
            curves. One that returns True stops the run, which keeps its draws and can be resumed.
        progress: Whether to show the progress bars.

    Returns:
        The posterior, as a `Run`.

    Example:
        run = sample(model, [(x_north, y_north), (x_south, y_south)])
        run.uncertainty(new_inputs)["entropy"]
    """
    TRANSPORT.check("transport", transport)
    budget, attendance = Budget(rounds, bytes), Attendance(availability)
    watchers = arguments.watchers(callbacks, progress, transport)
    clients, sampler = by_name(clients), arguments.as_sampler(sampler)
    if not isinstance(warm_start, WarmStart | None):
        raise InputError("warm_start is not valid: give one such as FederatedWarmStart(), or None.")
    target = NetworkTarget(
        likelihood=as_likelihood(likelihood or Categorical()),
        prior=arguments.prior(prior, prior_variance),
        computing=EngineConfig(engine, precision),
        model=as_function(model),
        data=divided(clients, test, collate_fn),
    )
    home = _home(folder)
    names_prior = prior is not None or prior_variance is not None
    with home.claimed(resume) as record:
        chosen = arguments.with_defaults(target, sampler, warm_start, names_prior, budget, record)
        spec = RunSpec(
            seed=seed,
            chains=chains,
            device=device,
            target=replace(target, prior=chosen.prior),
            sampler=chosen.sampler,
            warm_start=chosen.warm_start,
            length=Length(iterations, burn_in, thinning),  # type: ignore[arg-type]
            budget=budget,
            attendance=attendance,
            ensemble=ensemble,
            policy=policy,
            secure_aggregation=secure_aggregation,
        )
        if transport == "auto":
            job = Job(spec, home, record, InProcess(), choose_device(device))
            job.run(watchers)
            assert job.problem.model is not None
            module = job.problem.model.original()
    if transport == "deployed":
        from fedlangevin.deploy.from_python import deploy_network

        deploy_network(spec, model, list(clients), home)
        module = FlatModel(target.module(seed, 0)).original()
    if metrics := home.metrics():
        diagnostics.warn_if_unconverged(spec.sampler, metrics)
    given: dict[str, Any] = {"likelihood": likelihood, "collate_fn": collate_fn}
    return Run(StoredPosterior(home, model=module, device=device, **given))


def regress(
    formula: str,
    sites: Any,
    family: str | None = None,
    *,
    site: str | None = None,
    missing: Any = None,
    columns: Sequence[str] | None = None,
    decimal: str = "auto",
    encoding: str | None = None,
    prior_std: float | str | None = None,
    prior_spread: float = 1.0,
    priors: Mapping[str, tuple[float, float]] | None = None,
    weights: str | None = None,
    sampler: Sampler | None = None,
    iterations: int | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    resume: bool = False,
    transport: str = "auto",
    policy: SitePolicy | None = None,
    secure_aggregation: bool = False,
) -> "Regression":
    """The posterior that the pooled tables would give, from sums that the sites send.

    Args:
        formula: As in R, such as `"use ~ age + urban + (1|district)"` or
            `"Surv(time, event) ~ treated + strata(site)"`.
        sites: A mapping from names to DataFrames or files; a glob of files; or one table.
        family: `binomial`, `categorical`, `ordinal`, `poisson`, `negative_binomial` or `gaussian`.
            By default binomial for two values, categorical for other text, and otherwise Gaussian.
            `Surv()` needs none.
        site: The column that names each row's site, or the formula's name for the tables' names.
        missing: Codes for "unknown", as in `[-9, "?"]`, `{"chol": 0}` or `[-9, {"chol": 0}]`.
        columns: The names, for files with no header.
        decimal: The files' decimal mark, `"point"` or `"comma"`. By default it is detected.
        encoding: The files' code page, such as `"cp1250"`. By default it is detected.
        prior_std: Puts N(0, `prior_std`²) on every coefficient in its own units. By default the
            prior is weakly informative, whatever the columns' origins and units. `"rstanarm"`
            gives that package's.
        prior_spread: The half-normal scale of the spread of each random effect.
        priors: A normal prior's mean and standard deviation for some coefficients or terms, in
            their own units, as in `{"treated": (0, 0.5)}`.
        weights: The column that says how many people each row stands for.
        sampler: By default `Exact()`, with four chains of 3,000 draws.
        iterations: The draws of each chain.
        seed: Fixes the draws.
        folder: Where the run is kept. By default a temporary folder, which lasts as long as the
            result does.
        resume: Continue the run in `folder`, if there is one.
        transport: `"deployed"` runs a server and a process for each file, on this machine.
        policy: Rehearse the study: refuse what a site with this `SitePolicy` would.
        secure_aggregation: Let the server see only sums over three sites or more.

    Returns:
        The posterior, as a `Regression`. Printing it shows the model and its coefficients.

    Example:
        print(regress("disease ~ age + sex + (1|site)", "hospitals/*.csv"))
    """
    # These are imported first, since only the loggers that exist by then are reworded.
    from fedlangevin.regression.reader import RegressionReader, StoredRegression
    from fedlangevin.regression.study import Study
    from fedlangevin.regression.target import RegressionTarget

    with naming_arguments():
        TRANSPORT.check("transport", transport)
        DECIMAL.check("decimal", decimal)
        reading = Reading(codes_of(missing), columns and list(columns), decimal, encoding)
        if not isinstance(weights, str | None):
            raise InputError("weights is not valid: give the name of a column of frequencies.")
        study = Study(formula, site, family, reading, weights=weights)
        sampler = arguments.as_sampler(sampler) or Exact()
        spec = RunSpec(
            seed=seed,
            chains=4,
            device="cpu",
            target=RegressionTarget(
                study=study,
                files=sources_of(sites),
                std=prior_std,
                spread=prior_spread,
                coefficients=arguments.named_priors(priors),
            ),
            sampler=sampler,
            warm_start=NoWarmStart(),
            policy=policy,
            secure_aggregation=secure_aggregation,
            length=Length(iterations, thinning=None if sampler.has_step else 1),  # type: ignore[arg-type]
        )
        home = _home(folder)
        with home.claimed(resume) as record:
            if transport == "auto":
                Job(spec, home, record, InProcess(), torch.device("cpu")).run()
        if transport == "deployed":
            from fedlangevin.deploy.from_python import deploy_regression

            deploy_regression(spec, home)
        diagnostics.warn_if_unconverged(sampler, home.metrics())
        return RegressionReader(StoredRegression(home)).result()


def _home(folder: str | Path | None) -> RunFolder:
    """Return the given folder, or a temporary one that is deleted with the result."""
    home = RunFolder(folder if folder is not None else tempfile.mkdtemp(prefix="fedlangevin-"))
    if folder is None:
        weakref.finalize(home, shutil.rmtree, home.path, ignore_errors=True)
    return home
