"""`Langevin` in an ordinary training loop."""

import torch

from fedlangevin import Langevin

torch.manual_seed(0)
x = torch.randn(1000, 2)
y = torch.bernoulli((x @ torch.tensor([2.0, -1.0])).sigmoid())

model = torch.nn.Linear(2, 1)
optimizer = Langevin(model.parameters(), lr=2e-4)
draws = []
for step in range(3000):
    rows = torch.randint(len(x), (250,))
    mean_nll = torch.nn.functional.binary_cross_entropy_with_logits(model(x[rows])[:, 0], y[rows])
    prior = sum(p.square().sum() for p in model.parameters()) / 2
    optimizer.zero_grad()
    # The potential is a sum over the whole data set, not a mean.
    (len(x) * mean_nll + prior).backward()
    optimizer.step()
    if step >= 500 and step % 10 == 0:
        draws.append(model.weight.detach().clone())

std, mean = torch.std_mean(torch.cat(draws), 0)
print(f"Weights: {mean} ± {std}")
