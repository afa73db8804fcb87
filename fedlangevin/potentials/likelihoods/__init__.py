"""How a model's outputs explain the targets, and how its draws' predictions are averaged."""

from fedlangevin.potentials.likelihoods.base import Likelihood
from fedlangevin.potentials.likelihoods.bernoulli import Bernoulli
from fedlangevin.potentials.likelihoods.categorical import Categorical
from fedlangevin.potentials.likelihoods.custom import LikelihoodLike, as_likelihood, from_json
from fedlangevin.potentials.likelihoods.gaussian import Gaussian

__all__ = [
    "Bernoulli",
    "Categorical",
    "Gaussian",
    "Likelihood",
    "LikelihoodLike",
    "as_likelihood",
    "from_json",
]
