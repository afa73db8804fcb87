"""A site's masks: pairwise keys from X25519, signed with its FLARE key, and ChaCha20."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, x25519
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedlangevin.errors import DisagreementError
from fedlangevin.federation.policy import LEAST_SITES
from fedlangevin.randomness import secret_words

_SIGNING = padding.PSS(padding.MGF1(hashes.SHA256()), padding.PSS.MAX_LENGTH), hashes.SHA256()


class Masks:
    """A site's masks for one attempt at one job. The key is not stored, so a restart renews it."""

    def __init__(self, kit: Path, job: str, roster: list[str], rank: int) -> None:
        if len(set(roster)) < max(LEAST_SITES, len(roster)):
            raise DisagreementError(f"secure aggregation needs {LEAST_SITES} sites or more.")
        self._startup, self._job, self.roster, self._rank = kit / "startup", job, roster, rank
        self._key = x25519.X25519PrivateKey.generate()
        self._secrets: dict[int, bytes] = {}
        self._orders = b""
        """A digest of all requests that the site has received since it joined the job."""

    def offer(self) -> dict[str, str]:
        """Return the site's public key, signed together with the job and the roster."""
        signer: Any = serialization.load_pem_private_key(
            self._read("client.key"), None, unsafe_skip_rsa_key_validation=True
        )
        public = self._key.public_key().public_bytes_raw().hex()
        signature = signer.sign(self._statement(self._rank, public), *_SIGNING).hex()
        return {
            "key": public,
            "signature": signature,
            "certificate": self._read("client.crt").decode(),
        }

    def accept(self, offers: list[dict[str, str]]) -> None:
        """Verify all sites' offers, given in roster order, and derive the pairwise secrets."""
        own = self._key.public_key().public_bytes_raw().hex()
        if self._secrets or len(offers) != len(self.roster) or offers[self._rank]["key"] != own:
            raise DisagreementError("the keys that it was sent are not those of this attempt.")
        for rank, offer in enumerate(offers):
            self._verify(rank, offer)
        context = json.dumps([self._job, [offer["key"] for offer in offers]]).encode()
        for rank in set(range(len(offers))) - {self._rank}:
            theirs = x25519.X25519PublicKey.from_public_bytes(bytes.fromhex(offers[rank]["key"]))
            self._secrets[rank] = _derived(self._key.exchange(theirs), context)

    def hear(self, request: bytes) -> None:
        """Mix a request into the masks, so they cancel only among sites with the same orders."""
        self._orders = hashlib.sha256(self._orders + hashlib.sha256(request).digest()).digest()

    def for_reply(self) -> Callable[[int], np.ndarray]:
        """Return a function that gives `count` fresh words of this round's mask at each call."""
        if not self._secrets:
            raise DisagreementError("it sends no sum before the keys are exchanged.")
        keys = {rank: _derived(secret, self._orders) for rank, secret in self._secrets.items()}
        nonces = iter(range(2**63))

        def words(count: int) -> np.ndarray:
            mask, nonce = np.zeros(count, np.int64), next(nonces)
            for rank, key in keys.items():
                shared = secret_words(key, nonce, count).view(np.int64)
                (np.add if rank > self._rank else np.subtract)(mask, shared, out=mask)
            return mask

        return words

    def _verify(self, rank: int, offer: dict[str, str]) -> None:
        try:
            certificate = x509.load_pem_x509_certificate(offer["certificate"].encode())
            certificate.verify_directly_issued_by(
                x509.load_pem_x509_certificate(self._read("rootCA.pem"))
            )
            (name,) = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
            signer: Any = certificate.public_key()
            signer.verify(
                bytes.fromhex(offer["signature"]), self._statement(rank, offer["key"]), *_SIGNING
            )
            is_genuine = name.value == self.roster[rank] and name.value not in self._servers()
        except (InvalidSignature, ValueError, TypeError, KeyError):
            is_genuine = False
        if not is_genuine:
            raise DisagreementError(f"the key of {self.roster[rank]!r} is not signed by that site.")

    def _servers(self) -> list[str]:
        """Return the servers' names. They hold certificates of the same authority as the sites."""
        return [s.get("identity") for s in json.loads(self._read("fed_client.json"))["servers"]]

    def _statement(self, rank: int, key: str) -> bytes:
        return json.dumps(["fedlangevin masks", self._job, self.roster, rank, key]).encode()

    def _read(self, name: str) -> bytes:
        return (self._startup / name).read_bytes()


def _derived(secret: bytes, context: bytes) -> bytes:
    return HKDF(hashes.SHA256(), 32, None, context).derive(secret)
