#!/usr/bin/env python
"""The default sampler on three of scikit-learn's tables, beside two pooled baselines.

An MLP of 32 units is sampled on 4 label-skewed clients. The baselines are logistic regression
and five Adam networks. Their penalties are chosen on validation rows. The first edition of the
sampler's rules runs too.
"""

import argparse
import itertools
import logging
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler

import fedlangevin

TABLES = ("breast_cancer", "wine", "digits")
CLIENTS, WIDTH, MEMBERS = 4, 32, 5
Pair = tuple[np.ndarray, np.ndarray]


def split(x: np.ndarray, y: np.ndarray, share: float, seed: int) -> tuple[Pair, Pair]:
    x_kept, x_held, y_kept, y_held = train_test_split(
        x, y, test_size=share, random_state=seed, stratify=y
    )
    return (x_kept, y_kept), (x_held, y_held)


def federated(
    train: Pair, test: Pair, seed: int, sampler: fedlangevin.KroneckerSGHMC | None = None
) -> float:
    """Four in five examples go to the client of their label, and the others to any."""
    (x, y), random = train, np.random.default_rng(seed)
    owners = np.where(
        random.random(len(y)) < 0.8, y % CLIENTS, random.integers(CLIENTS, size=len(y))
    )
    clients = [(x[owners == client], y[owners == client]) for client in range(CLIENTS)]
    return fedlangevin.sample(
        lambda: fedlangevin.models.mlp(x.shape[1:], len(set(y)), (WIDTH,)),
        clients,
        sampler,
        test=test,
        seed=seed,
    ).metrics["nll"]


def first_edition(train: Pair, test: Pair, seed: int) -> float:
    return federated(train, test, seed, fedlangevin.KroneckerSGHMC(edition=1))


def logistic(train: Pair, test: Pair, seed: int) -> float:
    model = LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000).fit(*train)
    return log_loss(test[1], model.predict_proba(test[0]))


def adam_networks(train: Pair, test: Pair, seed: int) -> float:
    def nll(fitted: Pair, scored: Pair, penalty: float, members: int) -> float:
        networks = [
            MLPClassifier(WIDTH, alpha=penalty, learning_rate_init=0.01, random_state=10 * seed + k)
            for k in range(members)
        ]
        average = np.mean([one.fit(*fitted).predict_proba(scored[0]) for one in networks], 0)
        return log_loss(scored[1], average)

    parts = split(*train, 0.2, seed)
    return nll(train, test, min((1e-3, 1e-2, 0.1, 1.0), key=lambda p: nll(*parts, p, 2)), MEMBERS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--output", type=Path, default="small_tables.csv")
    arguments, rows = parser.parse_args(), []
    logging.getLogger("fedlangevin").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for seed, table in itertools.product(range(arguments.seeds), TABLES):
        inputs, labels = getattr(datasets, f"load_{table}")(return_X_y=True)
        parts = split(inputs, labels, 0.3, seed)
        scaler = StandardScaler().fit(parts[0][0])
        train, test = ((scaler.transform(x).astype(np.float32), y) for x, y in parts)
        methods = (federated, first_edition, logistic, adam_networks)
        found = {method.__name__: method(train, test, seed) for method in methods}
        rows.append({"table": table, "seed": seed} | found)
    results = pd.DataFrame(rows)
    results.to_csv(arguments.output, index=False, float_format="%.4g")
    by_table = results.drop(columns="seed").groupby("table", sort=False)
    print(by_table.agg(["mean", "sem"]).round(4))
    print("Geometric means:", np.exp(np.log(by_table.mean()).mean()).round(4).to_dict())


if __name__ == "__main__":
    main()
