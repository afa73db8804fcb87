"""How a score differs between the clients."""

import math

import numpy as np

ClientScores = dict[str, dict[str, float]]
"""Maps a client's name to its count of test `examples` and its scores on them."""

_HIGHER_IS_BETTER = {"accuracy": True, "nll": False, "rmse": False}


def spread(scores: ClientScores) -> dict[str, float]:
    """Return each score's mean and standard deviation over clients, and its worst tenth's mean."""
    found: dict[str, float] = {}
    for key, is_gain in _HIGHER_IS_BETTER.items():
        if len(values := np.sort([own[key] for own in scores.values() if key in own])) > 1:
            worst = (values if is_gain else values[::-1])[: math.ceil(len(values) / 10)]
            found[f"mean_{key}"] = float(values.mean())
            found |= {f"std_{key}": float(values.std()), f"worst_tenth_{key}": float(worst.mean())}
    return found
