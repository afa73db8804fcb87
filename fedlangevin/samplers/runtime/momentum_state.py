"""What the clients and the server of SGHMC and FedSGHMC keep between rounds."""

from dataclasses import dataclass

from torch import Tensor

from fedlangevin.optim import MomentumLangevin
from fedlangevin.samplers.runtime.differences import AnchoredChains, Centre


@dataclass(kw_only=True)
class MomentumClientState(AnchoredChains):
    optimizer: MomentumLangevin
    offset: Tensor | None = None
    """The offset c^i to each client's gradient, which counters its drift."""
    squares: Tensor | None = None
    """The sum of ĝ^i², while P is being learnt."""
    clipped: Tensor | None = None
    """How many of each client's kicks were cut short, after burn-in."""

    @property
    def preconditioner(self) -> Tensor:
        return self.optimizer.state[self.x].get("preconditioner", self.x.new_ones(()))


@dataclass(kw_only=True)
class MomentumServerState(Centre):
    """The server's point, with what its tuning has measured. Its tensors are `[chains, 1, ·]`."""

    scale: Tensor
    """The ratio of each chain's h to the sampler's."""
    step_backoff: Tensor
    """A factor on each chain's h, which halves whenever the chain diverges."""
    fallback: Tensor
    """Where a chain that diverges starts again."""
    second_moment: Tensor | None = None
    curvature: Tensor | None = None
    variance: Tensor | None = None
    drag: Tensor | None = None
    """The friction that averaging calls for, over h²."""
    first_loss: Tensor | None = None
    beta: float = 0.0
    windows: int = -1
    squared_since: int = 0
    last_round: int = -1
    kinetic_sum: Tensor
    kinetic_count: int = 0
    clipped_share: Tensor | float = 0.0
