"""Programs written against the release of commit 8995905, which use its public interface only.

The chains are short, since the metric's eigenvectors amplify another processor's rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

import fedlangevin as fl
from tests.released import programs

_SIZES = (60, 35, 25)


def _labelled(*shape):
    """Multiples of 1/64, which no processor rounds: a resume compares the data's fingerprint."""
    source = np.random.RandomState(0)
    inputs = [torch.tensor(source.randint(-110, 111, (n, *shape)) / 64).float() for n in _SIZES]
    return [(x, (x.flatten(1)[:, :2] > 0).sum(1)) for x in inputs]


def _raw(has_labels):
    """Inputs far from a size of 1, which the sampler standardises, as it does such targets."""
    spreads, means = torch.tensor([8, 2, 0.5, 1]), torch.tensor([30, -4, 1, 0])
    return [
        (x * spreads + means, y if has_labels else 50 + 10 * (x[:, :1] + x[:, 1:2].abs()))
        for x, y in _labelled(4)
    ]


def _dense(outputs=3):
    return nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, outputs))


def _convolutional():
    first = nn.Conv2d(1, 2, 2, bias=False), nn.BatchNorm2d(2), nn.Tanh()
    return nn.Sequential(*first, nn.Flatten(), nn.Linear(8, 3))


class Problem(NamedTuple):
    layers: Callable
    clients: list
    likelihood: object = None

    def model(self):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(1)
            return self.layers()

    def sample(self, sampler=None, **options):
        usual = {"likelihood": self.likelihood, "chains": 2, "seed": 3, "device": "cpu"}
        return fl.sample(self.model(), self.clients, sampler, progress=False, **usual | options)

    def new_inputs(self):
        return self.clients[0][0][:10]


DENSE = Problem(_dense, _labelled(4))
NORMALISED = Problem(_convolutional, _labelled(1, 3, 3))
RAW_INPUTS = Problem(_dense, _raw(has_labels=True))
RAW_TARGETS = Problem(partial(_dense, 1), _raw(has_labels=False), fl.Gaussian(3.0))

_PRIOR = {"prior_variance": 0.5}
_DECAY = {"decay": 0.5, "temperature": 0.1}
CHAINS = {
    "prior": (DENSE, {"bits": 32}, _PRIOR),
    "four_bits": (DENSE, {"bits": 4}, _PRIOR),
    "batches": (DENSE, {"batch_size": 16, "momentum": 0.6, "temperature": 0.5}, _PRIOR),
    "some_clients": (DENSE, {"clients_per_round": 2}, _PRIOR),
    "decay": (DENSE, _DECAY, {}),
    "decay_and_prior": (DENSE, {"decay": 0.5}, _PRIOR),
    "normalised": (NORMALISED, {}, _PRIOR),
    "normalised_decay": (NORMALISED, _DECAY, {}),
    "raw_inputs": (RAW_INPUTS, _DECAY, {}),
    "raw_targets": (RAW_TARGETS, {"decay": 0.05, "temperature": 1}, {}),
}
"""Each names its step, and its prior: a variance, or a decay with a temperature."""


def chain(name):
    problem, settings, prior = CHAINS[name]
    sampler = fl.KroneckerSGHMC(step_size=0.01, **settings)
    return problem.sample(sampler, iterations=23, burn_in=11, thinning=4, **prior)


FROM_PYTHON = {
    "early_burn_in": (DENSE, 8),
    "first_trial": (DENSE, 15),
    "second_trial": (DENSE, 25),
    "calibration": (DENSE, 36),
    "after_burn_in": (DENSE, 55),
    "finished": (DENSE, None),
    "normalised_trial": (NORMALISED, 15),
    "normalised_after_burn_in": (NORMALISED, 55),
    "normalised_finished": (NORMALISED, None),
    "raw_inputs_trial": (RAW_INPUTS, 15),
    "raw_targets_after_burn_in": (RAW_TARGETS, 55),
}
"""Runs that leave the sampler and the prior to us, and the iteration at which each was stopped."""


def left_to_us(name, iterations=60, **options):
    """With this burn-in, the trials end at iterations 17 and 27, and the calibration at 38."""
    return FROM_PYTHON[name][0].sample(iterations=iterations, burn_in=44, thinning=4, **options)


_NETWORK = (
    f"{programs.PATIENTS} model=mlp model.hidden=[3] model.engine=grouped chains=2 device=cpu "
    "run.iterations=60 run.burn_in=44 run.thinning=4"
)
FROM_COMMANDS = {"table_trial": (_NETWORK, 15), "table_finished": (_NETWORK, None)}

FITS = {
    "cox": "Surv(months, died) ~ treated + age + strata(site)",
    "mixed": "died ~ treated + stage + (1|site)",
}
"""Formulas for the tables in the fixtures' folder `trial`."""


def fit(name, iterations=40, **options):
    return fl.regress(FITS[name], "trial/*.csv", iterations=iterations, seed=3, **options)


def tables_of(name, fit):
    if name == "cox":
        own = fit.survival({"treated": [1], "age": [60], "site": ["graz"]}, [6, 24])
        return {"coefficients": fit.coefficients(), "survival": own, "hazards": fit.hazard_check()}
    own = {"site_effects": fit.site_effects(), "marginal_effects": fit.marginal_effects()}
    return {"coefficients": fit.coefficients(), **own}


JOBS = {
    "cox_job": "experiment=regression data.formula='Surv(months,died)~treated+age+strata(site)' "
    "run.iterations=40",
    "network_job": "data=table data.target=died model=mlp model.hidden=[3] run.iterations=40",
}
"""For `fedlangevin-deploy job`."""
POLICY = {
    "columns": ["months", "died", "treated", "age", "stage"],
    "least_rows": 12,
    "least_cell": 2,
    "most_parameters": 2.5,
    "approval": "required",
}
"""A steward's rules. `fedlangevin-deploy approve` adds the jobs' digests."""

_EXPERIMENTS = ("digits", "mnist", "cifar10", "gaussian", "titanic", "pretrained", "regression")
_SAMPLERS = ("vr_fald_star", "fald", "sgld", "psgld", "fsgld", "lsd", "qlsd", "qlsd_pp", "dglmc")
_NAMED = (
    *("sampler=kronecker_sghmc prior.variance=0.3", "sampler=sghmc", "sampler=sgd"),
    *("prior.variance=fan_in", "warm_start=federated", "warm_start=kronecker", "warm_start=none"),
)
OVERRIDES = [
    *(f"experiment={name}" for name in _EXPERIMENTS),
    *(f"experiment={name} sampler={one}" for name in _EXPERIMENTS[:5] for one in _SAMPLERS[:3]),
    *(f"experiment=mnist sampler={one}" for one in _SAMPLERS[3:]),
    *(f"{data} {named}" for data in ("data=mnist", "data=table model=mlp") for named in _NAMED),
    *(f"experiment=cifar10 {named}" for named in _NAMED),
    "experiment=mnist data=fashion_mnist",
    "experiment=mnist sampler.p_c=0.1 sampler.q_c=0.02",
    "experiment=gaussian sampler=fald sampler.p_c=0.05",
    "data=digits sampler=kronecker_sghmc sampler.step_size=0.01 sampler.decay=0.5",
    "data=digits prior.mean=start",
    "data=images model=timm prior.variance=0.1",
]
"""Each names a sampler, a prior, a warm start or an experiment, and so keeps its settings."""
