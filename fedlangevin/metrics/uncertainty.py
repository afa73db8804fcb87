"""How well uncertainty tells unfamiliar inputs from familiar ones."""

import torch
from torch import Tensor


def auroc(familiar: Tensor, unfamiliar: Tensor) -> float:
    """The chance that an unfamiliar input has the higher score, with ties counted as half."""
    from sklearn.metrics import roc_auc_score

    is_unfamiliar = torch.arange(len(familiar) + len(unfamiliar)) >= len(familiar)
    return float(roc_auc_score(is_unfamiliar, torch.cat([familiar, unfamiliar])))
