"""One file for each algorithm. `step_size` is always h, the step of the averaged chain on U."""

from fedlangevin.samplers.baselines.fedavg import FedAvg
from fedlangevin.samplers.baselines.fedprox import FedProx
from fedlangevin.samplers.baselines.local import LocalOnly
from fedlangevin.samplers.baselines.scaffold import Scaffold
from fedlangevin.samplers.dglmc import DGLMC
from fedlangevin.samplers.exact import Exact
from fedlangevin.samplers.fald import FALD
from fedlangevin.samplers.fed_sghmc import FedSGHMC
from fedlangevin.samplers.fsgld import FSGLD
from fedlangevin.samplers.hmc import HMC
from fedlangevin.samplers.kronecker.fald import KroneckerFALD
from fedlangevin.samplers.kronecker.sghmc import KroneckerSGHMC
from fedlangevin.samplers.lsd import LSD
from fedlangevin.samplers.private_fald import PrivateFALD
from fedlangevin.samplers.psgld import PSGLD
from fedlangevin.samplers.qlsd import QLSD
from fedlangevin.samplers.qlsd_pp import QLSDPlusPlus
from fedlangevin.samplers.runtime.base import LangevinSampler, Sampler
from fedlangevin.samplers.runtime.federated import FederatedSampler
from fedlangevin.samplers.sgd import SGD
from fedlangevin.samplers.sghmc import SGHMC
from fedlangevin.samplers.sgld import SGLD
from fedlangevin.samplers.vr_fald_star import VRFALDStar

__all__ = [
    "DGLMC",
    "FALD",
    "FSGLD",
    "HMC",
    "LSD",
    "PSGLD",
    "QLSD",
    "SGD",
    "SGHMC",
    "SGLD",
    "Exact",
    "FedAvg",
    "FedProx",
    "FedSGHMC",
    "FederatedSampler",
    "KroneckerFALD",
    "KroneckerSGHMC",
    "LangevinSampler",
    "LocalOnly",
    "PrivateFALD",
    "QLSDPlusPlus",
    "Sampler",
    "Scaffold",
    "VRFALDStar",
]
