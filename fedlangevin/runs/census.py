"""What a network's clients report of their examples as a run starts, and the policy's checks."""

import logging
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import Clients, Examples, FederatedDataset
from fedlangevin.errors import DisagreementError, InputError
from fedlangevin.federation.label_counts import label_counts
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.federation.tasks import EACH, FACTS, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.tables import disclosure
from fedlangevin.tables.encoding import TableEncoding
from fedlangevin.tables.people import people_by

log = logging.getLogger(__name__)

_COLUMNS_AT_ONCE = 256


def judged(site: Site, data: FederatedDataset, takes_tokens: bool) -> Clients:
    """Refuse examples that break the site's policy, and return those that it lets the run use.

    Without a policy, a table of named sites, whose rows are people, is checked against the default
    one, and an objection is only noted.
    """
    clients, encoding = data.clients, data.encoding
    if not clients.local or (site.policy is None and data.site_names is None):
        return clients
    people = np.arange(len(clients.examples)) if site.people is None else site.people
    each = list(
        zip(clients.each(), np.split(people, np.cumsum(clients.local_sizes)[:-1]), strict=True)
    )
    is_table, inputs = isinstance(encoding, TableEncoding), clients.examples.inputs
    # Noise protects a private run, and a token's number is no measurement.
    has_numbers = isinstance(inputs, Tensor) and not takes_tokens and not site.is_private
    with site.policy_check() as policy:
        policy.check_rows(len(np.unique(own)) for _, own in each)
        if has_numbers and inputs.ndim > 2 and policy.least_cell > 1:
            plain = torch.cat([_without_rare_entries(policy, e.inputs, own) for e, own in each])
            return replace(clients, examples=Examples(plain, clients.examples.targets))
        names = (
            encoding.feature_columns
            if isinstance(encoding, TableEncoding)
            else encoding.feature_names
        )
        for examples, own in each if has_numbers and inputs.ndim == 2 else ():
            x, y = (part.double().numpy() for part in (examples.inputs, examples.targets))
            disclosure.check_examples(policy, names, x, y, own)
            if (
                data.classes
                and y.ndim == 1
                and not is_table
                and any(map(policy.is_few, people_by(y, own).values()))
            ):
                raise policy.too_few("the target", "has a level with")
    return clients


def _without_rare_entries(policy: SitePolicy, inputs: Tensor, people: np.ndarray) -> Tensor:
    """Return images or sequences in which an entry that rests on few people is its median.

    Nearly every set of images has such a pixel at its edge, so a refusal would bar them all.
    """
    flat, count = inputs.flatten(1).clone(), 0
    for columns in flat.split(_COLUMNS_AT_ONCE, 1):
        are_rare, medians = disclosure.rest_on_few(policy, columns.double().numpy(), people)
        columns[:, are_rare] = torch.from_numpy(medians[are_rare]).to(columns)
        count += int(are_rare.sum())
    if count:
        log.warning("%d input(s) tell of few people, and are set to their usual value.", count)
    return flat.view_as(inputs)


def _clients_of(site: Site) -> Clients:
    return as_kind(NetworkPotential, site.potential).source.data


@task(FACTS, "A digest of the data", when="Once", when_private=True)
def data_digests(site: Site) -> list[int]:
    digests = [client.fingerprint() for client in _clients_of(site).each()]
    if site.privacy is not None:  # Whoever knew all rows but one could test guesses of that row.
        digests = [site.privacy.key(b"digest", one.encode()).hex()[:16] for one in digests]
    return [int(one, 16) >> 1 for one in digests]


@task(EACH, "A digest of the data, and the count of each label", when="Once", when_private=True)
def count_labels(site: Site, classes: int) -> Tensor:
    """Return each client's digest and label counts.

    All its counts are −1 if its policy withholds any of them.
    """
    if site.is_private and classes:
        raise DisagreementError("it counts no labels in a private run.")
    rows = [
        [digest, *([-1] * classes if counts is None else counts.tolist())]
        for digest, counts in zip(data_digests(site), label_counts(site, classes), strict=True)
    ]
    return torch.tensor([rows])


def check_precision(clients: Transport) -> None:
    """Refuse bfloat16 if another site's inputs have ruled it out, and the server's have not."""
    if not clients.is_spread:
        return
    if len({clients.site.network.computing.precision, *clients.collect(precision_used)}) > 1:
        raise InputError(
            "bfloat16 would round away the changes of an input at some site, as it does a year's. "
            "Use model.precision=full, or centre that input."
        )


@task(FACTS, "Whether its inputs allow bfloat16", when="At each start", is_counted=False)
def precision_used(site: Site) -> str:
    return site.network.computing.precision
