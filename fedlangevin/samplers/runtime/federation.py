"""How a sampler that is written with `setup` and `step` communicates."""

from torch import Tensor

from fedlangevin.federation.in_process import EverySite
from fedlangevin.federation.tasks import Site


class Federation:
    """A stepwise sampler's communication between clients. Tensors are `[chains, block, d]`."""

    def __init__(self, site: Site, sampler: object) -> None:
        self.transport, self.clients = EverySite(site), site.potential.clients
        self._sampler = sampler

    def sum(self, messages: Tensor, bits_up: int | None = None) -> Tensor:
        """Return the sum of the clients' messages, in one round.

        A client whose vector is all zeros sends nothing. `bits_up` is the size of a compressed
        message.
        """
        return self.transport.exchange(messages, bits_up, sparse=True)

    def average(self, messages: Tensor) -> Tensor:
        """Return the clients' mean, in the round that ends local steps, and note their drift."""
        mean = self.transport.exchange(messages).div_(self.clients)
        if getattr(self._sampler, "squared_drift", None) is None:
            vars(self._sampler)["squared_drift"] = (messages - mean).square_().sum(2, keepdim=True)
        return mean

    def hand_over(self, x: Tensor) -> None:
        """Count one round in which a single client returns the chain, and the next receives it."""
        self.transport.pass_on(x)
