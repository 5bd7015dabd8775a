"""The cryptography of reader.py, likewise written from docs/format.md alone."""

import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

SALT = TAG = 16
CIPHERS: list[type[AESGCM | ChaCha20Poly1305]] = [AESGCM, ChaCha20Poly1305]


def passphrase(given: bytes) -> bytes:
    with suppress(UnicodeDecodeError):
        text = given.decode().removeprefix("\ufeff").rstrip("\r\n")
        if not re.search(r"[\x00-\x08\x0a-\x1f\x7f]", text):
            return unicodedata.normalize("NFC", text).encode()
    return given


class Secret(NamedTuple):
    """The master key, or what stands in for it. Whatever fails its tag opens as `None`."""

    pool_id: bytes
    cipher: int
    key: bytes

    def open(self, purpose: bytes, salt: bytes, nonce: int, sealed: bytes, associated: bytes = b"") -> bytes | None:
        """`sealed` ends with its tag."""
        key = HKDFExpand(SHA256(), 32, b"xcodefs" + self.pool_id + salt + purpose).derive(self.key)
        with suppress(InvalidTag):
            return CIPHERS[self.cipher](key).decrypt(nonce.to_bytes(12, "little"), sealed, associated)
        return None

    def open_box(self, purpose: bytes, box: bytes, associated: bytes = b"") -> bytes | None:
        return self.open(purpose, box[:SALT], 0, box[SALT:], associated)


class Slot(NamedTuple):
    number: int
    time: int
    memory_kib: int
    passes: int
    lanes: int
    salt: bytes
    box: bytes

    def affordable(self) -> bool:
        return self.memory_kib <= 1 << 20 and self.passes <= 16 and self.lanes <= 16

    def open(self, pool_id: bytes, cipher: int, given: bytes) -> Secret | None:
        argon = Argon2id(
            salt=self.salt, length=32, iterations=self.passes, lanes=self.lanes, memory_cost=self.memory_kib
        )
        master = Secret(pool_id, cipher, argon.derive(passphrase(given))).open_box(b"slot", self.box)
        return Secret(pool_id, cipher, master) if master else None


class Ring(NamedTuple):
    """`covered` is the ring's bytes up to `seal`."""

    pool_id: bytes
    cipher: int
    serial: int
    slots: list[Slot]
    covered: bytes
    seal: bytes

    def acceptable(self) -> bool:
        return self.cipher < len(CIPHERS) and len(self.slots) <= 16 and all(slot.affordable() for slot in self.slots)

    def sealed_by(self, secret: Secret) -> bool:
        return secret.open_box(b"keys", self.seal, self.covered) is not None
