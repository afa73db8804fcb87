"""A posterior for your own module, from three sites that keep their data apart."""

import torch
from torch import nn

import fedlangevin

torch.manual_seed(0)
sites = []
for centre, size in [(-1.0, 200), (0.0, 60), (1.0, 15)]:
    x = torch.randn(size, 2) + centre
    sites.append((x, (x[:, 0] * x[:, 1] > 0).long()))

model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))
posterior = fedlangevin.sample(
    model,
    sites,
    fedlangevin.VRFALDStar(p_c=0.2),
    warm_start=fedlangevin.FederatedWarmStart(epochs=50),
    chains=4,
)

inputs = torch.tensor([[1.0, 1.0], [1.0, -1.0], [0.0, 9.0]])
for name, values in posterior.uncertainty(inputs).items():
    print(name, values.numpy().round(3), sep="\n")

posterior.save("my_posterior")
model.load_state_dict(fedlangevin.load_run("my_posterior", model=model).state_dict(draw=-1))
