"""The aggregator's signing key: made on first start, and never replaced."""

from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from hil_controller.common.errors import InputError
from hil_controller.common.store import write_atomically

_MAX_KEY_BYTES = 4096


def load_key(path: Path) -> Ed25519PrivateKey | None:
    """None if there is none yet. A damaged one is an error, since every home would reject a new one."""
    try:
        with path.open("rb") as file:
            key = serialization.load_pem_private_key(file.read(_MAX_KEY_BYTES), password=None)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(
            f"{path}: not an Ed25519 key in PEM form without a passphrase; restore it from a backup, "
            "or move it away to get a new key, which every home must then be given"
        )
    return key


def load_or_make_key(path: Path) -> Ed25519PrivateKey:
    if (key := load_key(path)) is not None:
        return key
    key = Ed25519PrivateKey.generate()
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    try:
        write_atomically(path, pem)
    except OSError as error:
        raise InputError(f"{path}: the signing key cannot be written: {error.strerror}") from None
    return key
