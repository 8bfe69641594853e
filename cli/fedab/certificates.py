"""A development CA and credentials. Production should use certificates from its own CA."""

import ipaddress
import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedab_common import credentials
from fedab_common.errors import InvalidInput

_DAEMONS = ("aggregator", "estimator", "postgres")
_TOKENS = ("analyst.token", "estimator.token", "enrolment.key")
_CA = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "fedab development CA")])


def write_credentials(folder: Path, hosts: Sequence[str], days: int) -> list[str]:
    """Returns the files' names; none if the folder already has them. It never overwrites."""
    names = list(dict.fromkeys(map(_general_name, ("localhost", "127.0.0.1", "::1", *hosts))))
    files = _generate(names, days)
    try:
        if existing := [name for name in files if (folder / name).exists()]:
            if len(existing) == len(files) and set(names) <= _certified(folder / "aggregator.pem"):
                return []
            raise InvalidInput(
                f"{folder} already holds {existing[0]}, from a set that is incomplete, expired or "
                "for other hosts. Name another folder, or remove that set."
            )
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            mode = 0o644 if name.endswith(".pem") else 0o600
            with os.fdopen(
                os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb"
            ) as file:
                file.write(content)
    except OSError as error:
        raise InvalidInput(f"Cannot write to {folder}: {error.strerror}.") from None
    return list(files)


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if host.isascii() and host.translate(dict.fromkeys(b".-_*")).isalnum():
            return x509.DNSName(host)
        raise InvalidInput(
            f"{host!r} is not a host's name or address. Leave out any port."
        ) from None


def _certified(path: Path) -> set[x509.GeneralName]:
    try:
        certificate = x509.load_pem_x509_certificate(path.read_bytes())
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, x509.ExtensionNotFound):
        return set()
    return set(names) if certificate.not_valid_after_utc > datetime.now(UTC) else set()


def _generate(names: list[x509.GeneralName], days: int) -> dict[str, bytes]:
    # The CA's key is never written down, so nobody can issue more under it.
    authority = ec.generate_private_key(ec.SECP256R1())
    now = datetime.now(UTC)

    def issue(subject: x509.Name, key: ec.EllipticCurvePrivateKey) -> bytes:
        is_ca = key is authority
        usage = x509.KeyUsage(
            digital_signature=not is_ca, key_cert_sign=is_ca, crl_sign=is_ca,
            content_commitment=False, key_encipherment=False, data_encipherment=False,
            key_agreement=False, encipher_only=False, decipher_only=False,
        )  # fmt: skip
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key())
        builder = (
            x509.CertificateBuilder(_CA, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(hours=1))
            .not_valid_after(now + timedelta(days=days))
            .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(issuer, critical=False)
        )
        if not is_ca:
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
            builder = builder.add_extension(
                x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False
            )
        return builder.sign(authority, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    files = {"ca.pem": issue(_CA, authority)}
    for daemon in _DAEMONS:
        key = ec.generate_private_key(ec.SECP256R1())
        files[f"{daemon}.pem"] = issue(
            x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, daemon)]), key
        )
        files[f"{daemon}.key"] = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    return files | {name: f"{credentials.new_token()}\n".encode() for name in _TOKENS}
