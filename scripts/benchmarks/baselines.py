"""What fedlangevin is measured against."""

import copy
import math
import random
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

PRIOR_PRECISION = 10.0
P_C = 0.05


class PlainFALD:
    """A careful loop: a module a client, scaled data in memory, fused updates, no host reads."""

    def __init__(
        self,
        module: nn.Module,
        clients: list[tuple[Tensor, Tensor]],
        batch: int,
        h: float,
        tau: int,
    ) -> None:
        self.modules = [copy.deepcopy(module).to(clients[0][0].device).eval() for _ in clients]
        self.parameters: list[list[Tensor]] = [list(own.parameters()) for own in self.modules]
        self.clients, self.batch, self.h, self.tau = clients, batch, h, tau

    def __call__(self) -> None:
        b = len(self.clients)
        gamma = b * self.h
        shared = [torch.randn_like(p) for p in self.parameters[0]] if self.tau else None
        for module, own, (x, y) in zip(self.modules, self.parameters, self.clients, strict=True):
            rows = torch.randperm(len(y), device=y.device)[: self.batch]
            gradients = torch.autograd.grad(F.cross_entropy(module(x[rows]), y[rows]), own)
            with torch.no_grad():
                noise = shared or [torch.randn_like(p) for p in own]
                torch._foreach_mul_(own, 1 - gamma * PRIOR_PRECISION / b)
                torch._foreach_add_(own, list(gradients), alpha=-gamma * len(y))
                torch._foreach_add_(own, noise, alpha=math.sqrt(2 * (self.h if shared else gamma)))
        if random.random() < P_C:
            with torch.no_grad():
                for copies in zip(*self.parameters, strict=True):
                    torch._foreach_copy_(list(copies), [torch.stack(copies).mean(0)] * b)


def pooled_network(
    module: nn.Module, x: Tensor, y: Tensor, passes: float, rate: float, decay: float
) -> nn.Module:
    """Train one member of an ensemble, by the recipe of `fedlangevin.runs.ensemble`."""
    module, batch = module.to(x.device), 128
    optimizer = torch.optim.AdamW(module.parameters(), rate, weight_decay=decay, fused=True)
    orders = [torch.randperm(len(y), device=y.device) for _ in range(math.ceil(passes))]
    batches = torch.cat(orders)[: round(passes * len(y))].split(batch)
    for step, rows in enumerate(batches):
        share = np.interp((step + 0.5) / len(batches), [0, 0.05, 1], [0, 1, 0])
        optimizer.param_groups[0]["lr"] = rate * float(share)
        optimizer.zero_grad()
        F.cross_entropy(module(x[rows]), y[rows]).backward()
        optimizer.step()
    return module.eval()


def numpy_fald(means: np.ndarray, precisions: np.ndarray, h: float) -> Callable[[], None]:
    """One chain with τ = 1, a client at a time."""
    b, d = means.shape
    x, generator = np.zeros((b, d)), np.random.default_rng(0)

    def step() -> None:
        noise = math.sqrt(2 * h) * generator.standard_normal(d)
        for i in range(b):
            x[i] += noise - b * h * (precisions[i] @ (x[i] - means[i]))
        if generator.random() < P_C:
            x[:] = x.mean(0)

    return step


def posteriors_sgld(
    module: nn.Module, x: Tensor, y: Tensor, batch: int, h: float
) -> Callable[[], None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import posteriors

    module = copy.deepcopy(module).to(x.device)

    def log_posterior(parameters: dict[str, Tensor], data: tuple[Tensor, Tensor]) -> Any:
        logits = torch.func.functional_call(module, parameters, data[0])
        prior = sum(p.square().sum() for p in parameters.values()) * PRIOR_PRECISION / 2
        return -F.cross_entropy(logits, data[1]) * len(y) - prior, torch.tensor([])

    transform = posteriors.sgmcmc.sgld.build(log_posterior, lr=h)
    state = transform.init(dict(module.named_parameters()))

    def step() -> None:
        rows = torch.randint(len(y), (batch,), device=y.device)
        transform.update(state, (x[rows], y[rows]), inplace=True)

    return step


def blackjax_sgld(
    module: nn.Module, x: Tensor, y: Tensor, batch: int, h: float
) -> Callable[[], None]:
    """LeNet5 in JAX's preferred layout, with the batch's selection inside the jitted step."""
    import blackjax
    import jax
    import jax.numpy as jnp

    def array(tensor: Tensor) -> Any:
        return jnp.asarray(
            (tensor.permute(2, 3, 1, 0) if tensor.ndim == 4 else tensor).detach().numpy()
        )

    def log_posterior(p: dict[str, Any], data: tuple[Any, Any]) -> Any:
        z, labels = data
        for name, padding in (("conv1", "SAME"), ("conv2", "VALID")):
            layout = ("NHWC", "HWIO", "NHWC")
            z = jax.lax.conv_general_dilated(
                z, p[f"{name}.weight"], (1, 1), padding, dimension_numbers=layout
            )
            # Pooling by a reshape, whose gradient XLA computes faster than that of a window.
            z = z.reshape(batch, z.shape[1] // 2, 2, z.shape[2] // 2, 2, -1).max((2, 4))
            z = jax.nn.relu(z + p[f"{name}.bias"])
        z = z.transpose(0, 3, 1, 2).reshape(batch, -1)
        for name in ("fc1", "fc2"):
            z = jax.nn.relu(z @ p[f"{name}.weight"].T + p[f"{name}.bias"])
        z = jax.nn.log_softmax(z @ p["fc3.weight"].T + p["fc3.bias"])
        prior = sum(jnp.sum(v**2) for v in p.values()) * PRIOR_PRECISION / 2
        return jnp.take_along_axis(z, labels[:, None], 1).mean() * len(y) - prior

    kernel = blackjax.sgld(jax.grad(log_posterior))

    @jax.jit
    def jitted(key: Any, p: Any, images: Any, labels: Any) -> Any:
        key, for_rows, for_noise = jax.random.split(key, 3)
        rows = jax.random.randint(for_rows, (batch,), 0, len(y))
        return key, kernel.step(for_noise, p, (images[rows], labels[rows]), h)

    data = jnp.asarray(x.cpu().permute(0, 2, 3, 1).numpy()), jnp.asarray(y.cpu().numpy())
    state = [jax.random.key(0), {name: array(p) for name, p in module.named_parameters()}]

    def step() -> None:
        state[:] = jax.block_until_ready(jitted(*state, *data))

    return step
