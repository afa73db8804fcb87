"""torch's optimizers without their guards for torch.compile, whose import takes two seconds."""

from inspect import unwrap

import torch
from torch.optim import SGD, Optimizer


class EagerOptimizer(Optimizer):
    add_param_group = unwrap(Optimizer.add_param_group)
    state_dict = unwrap(Optimizer.state_dict)
    load_state_dict = unwrap(Optimizer.load_state_dict)


class EagerSGD(EagerOptimizer, SGD):
    step = torch.no_grad()(unwrap(SGD.step))
