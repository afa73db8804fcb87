"""What a network's clients report of their examples as a run starts, and the policy's checks."""

import torch
from torch import Tensor

from fedlangevin.data.dataset import Clients, FederatedDataset
from fedlangevin.errors import DisagreementError, InputError
from fedlangevin.federation.tasks import EACH, FACTS, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.tables import disclosure
from fedlangevin.tables.encoding import TableEncoding


def judge_examples(site: Site, data: FederatedDataset) -> None:
    """Refuse examples that break the site's policy.

    Without a policy, a table of named sites, whose rows are people, is checked against the default
    one, and an objection is only noted.
    """
    clients, encoding = data.clients, data.encoding
    if not clients.local or (site.policy is None and data.site_names is None):
        return
    with site.policy_check() as policy:
        policy.check_rows(clients.local_sizes)
        if not isinstance(encoding, TableEncoding):
            return
        for own in clients.each():
            disclosure.check_parameters(policy, encoding.shape[0] + 1, len(own))
            disclosure.check_design(policy, encoding.feature_columns, own.inputs.double().numpy())
            disclosure.check_column(policy, "the target", own.targets.double().numpy())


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
    rows = []
    for client, digest in zip(_clients_of(site).each(), data_digests(site), strict=True):
        labels = client.targets.flatten().long().clamp(min=0) if classes else torch.zeros(0).long()
        counts = labels.bincount(minlength=classes)[:classes].tolist()
        is_withheld = site.policy is not None and any(map(site.policy.is_few, counts))
        rows.append([digest, *([-1] * classes if is_withheld else counts)])
    return torch.tensor([rows])


def check_precision(clients: Transport) -> None:
    """Refuse bfloat16 if another site's inputs have ruled it out, and the server's have not."""
    if not clients.is_spread or clients.site.is_private:
        return
    if len({clients.site.network.computing.precision, *clients.collect(precision_used)}) > 1:
        raise InputError(
            "bfloat16 would round away the changes of an input at some site, as it does a year's. "
            "Use precision=float32, or centre that input."
        )


@task(FACTS, "Whether its inputs allow bfloat16", when="At each start", is_counted=False)
def precision_used(site: Site) -> str:
    return site.network.computing.precision
