"""A development CA and credentials. Production should use certificates from its own CA."""

import ipaddress
import os
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedab_common import credentials
from fedab_common.errors import InvalidInput


class Part(NamedTuple):
    """A set of certificates and tokens that are made together, under one CA."""

    ca: str
    daemons: tuple[str, ...]
    tokens: tuple[str, ...]
    # What each role holds besides ca.pem and, for a daemon, its own certificate with the key.
    roles: dict[str, tuple[str, ...]]


Operator = tuple[Part, ...]  # all that one operator runs
AGGREGATOR: Operator = (
    Part(
        "ca.pem",
        ("aggregator", "estimator", "postgres"),
        ("analyst.token", "estimator.token", "enrolment.key"),
        {
            "aggregator": ("analyst.token", "estimator.token", "enrolment.key", "pgpass"),
            "estimator": ("estimator.token",),
            "postgres": ("postgres.password",),
            "analyst": ("analyst.token",),
            "device": ("enrolment.key",),
        },
    ),
    # Under its own CA, so that it can be added to a set that lacks it: no CA's key is kept.
    Part(
        "dashboard-ca.pem",
        ("dashboard",),
        ("reader.token", "dashboard.password"),
        {
            "aggregator": ("reader.token",),
            "dashboard": ("dashboard-ca.pem", "reader.token", "dashboard.password"),
        },
    ),
)
TRUSTEE: Operator = (
    Part(
        "ca.pem",
        ("trustee", "postgres"),
        ("trustee.token",),
        {
            "trustee": ("trustee.token", "pgpass"),
            "postgres": ("postgres.password",),
            "trustee-client": ("trustee.token",),  # handed to the aggregator's operator
        },
    ),
)

Names = dict[str, list[x509.GeneralName]]  # by daemon


def write_credentials(
    folder: Path,
    hosts: Sequence[str],
    days: int,
    *,
    by_role: bool = False,
    operator: Operator = AGGREGATOR,
) -> list[str]:
    """Writes the certificates and tokens that the folder lacks, and returns their names.

    It never overwrites. A host is NAME, for every daemon, or DAEMON=NAME. With `by_role`, each role
    gets a subfolder.
    """
    names = _names(hosts, [daemon for part in operator for daemon in part.daemons])
    missing: dict[str, bytes] = {}
    try:
        ca = None
        for part in operator:
            wanted = {daemon: names[daemon] for daemon in part.daemons}
            files = _generate(part.ca, wanted, days)
            files |= {name: f"{credentials.new_token()}\n".encode() for name in part.tokens}
            if by_role:
                files = _by_role(files, part, ca)
            present = _is_present(folder, files, wanted, by_role)
            missing |= {} if present else files
            if not ca:
                name = next(name for name in files if Path(name).name == "ca.pem")
                ca = (folder / name).read_bytes() if present else files[name]
        for name, content in missing.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            mode = 0o644 if name.endswith(".pem") else 0o600
            with open(folder / name, "xb", opener=partial(os.open, mode=mode)) as file:
                file.write(content)
    except OSError as error:
        raise InvalidInput(f"Cannot write to {folder}: {error.strerror}.") from None
    return list(missing)


def _is_present(folder: Path, files: dict[str, bytes], names: Names, by_role: bool) -> bool:
    if not (existing := [name for name in files if (folder / name).exists()]):
        return False
    if len(existing) == len(files) and all(
        set(wanted) <= _certified(folder / (daemon if by_role else "") / f"{daemon}.pem")
        for daemon, wanted in names.items()
    ):
        return True
    raise InvalidInput(
        f"{folder} already holds {existing[0]}, from a set that is incomplete, expired or "
        "for other hosts or daemons. Name another folder, or remove that set."
    )


def certified_name(path: Path) -> str:
    """A host that the first certificate in the file is valid for."""
    try:
        certificate = x509.load_pem_x509_certificate(path.read_bytes())
    except (OSError, ValueError):
        raise InvalidInput(f"Cannot read a PEM certificate from {path}.") from None
    names = _hosts(certificate) or certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    if not names:
        raise InvalidInput(f"The certificate in {path} names no host.")
    host = str(names[0].value).replace("*", "any")
    return f"[{host}]" if ":" in host else host


def _hosts(certificate: x509.Certificate) -> list[x509.GeneralName]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [name for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]


def _by_role(files: dict[str, bytes], part: Part, ca: bytes | None) -> dict[str, bytes]:
    """Copies the files into a subfolder for each role, and adds PostgreSQL's password.

    `ca` is an earlier part's ca.pem, which this part's daemons need too.
    """
    password = credentials.new_token()
    files = files | {
        "postgres.password": password.encode(),  # no line end: it may become a variable
        "pgpass": f"*:*:*:*:{password}\n".encode(),  # libpq's password file
    }
    return {
        f"{role}/{name}": files[name]
        for role, held in part.roles.items()
        for name in ("ca.pem", f"{role}.pem", f"{role}.key", *held)
        if name in files
    } | ({f"{daemon}/ca.pem": ca for daemon in part.daemons} if ca else {})


def _names(hosts: Sequence[str], daemons: Sequence[str]) -> Names:
    names: Names = {daemon: [] for daemon in daemons}
    for host in ("localhost", "127.0.0.1", "::1", *hosts):
        daemon, equals, name = host.rpartition("=")
        if equals and daemon not in daemons:
            raise InvalidInput(f"{host!r} names no daemon. They are {', '.join(daemons)}.")
        for each in [daemon] if equals else daemons:
            if (general := _general_name(name)) not in names[each]:
                names[each].append(general)
    return names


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
    except ValueError:
        return set()
    return set(_hosts(certificate) if certificate.not_valid_after_utc > datetime.now(UTC) else ())


def _generate(ca: str, names: Names, days: int) -> dict[str, bytes]:
    # The CA's key is never written down, so nobody can issue more under it.
    authority = ec.generate_private_key(ec.SECP256R1())
    title = f"fedab development {ca.removesuffix('ca.pem').replace('-', ' ')}CA"
    ca_name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, title)])
    now = datetime.now(UTC)

    def issue(
        subject: x509.Name, key: ec.EllipticCurvePrivateKey, hosts: Sequence[x509.GeneralName] = ()
    ) -> bytes:
        is_ca = key is authority
        usage = x509.KeyUsage(
            digital_signature=not is_ca, key_cert_sign=is_ca, crl_sign=is_ca,
            content_commitment=False, key_encipherment=False, data_encipherment=False,
            key_agreement=False, encipher_only=False, decipher_only=False,
        )  # fmt: skip
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key())
        builder = (
            x509.CertificateBuilder(ca_name, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(hours=1))
            .not_valid_after(now + timedelta(days=days))
            .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(issuer, critical=False)
        )
        if not is_ca:
            builder = builder.add_extension(x509.SubjectAlternativeName(hosts), critical=False)
            builder = builder.add_extension(
                x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False
            )
        return builder.sign(authority, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    files = {ca: issue(ca_name, authority)}
    for daemon in names:
        key = ec.generate_private_key(ec.SECP256R1())
        files[f"{daemon}.pem"] = issue(
            x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, daemon)]), key, names[daemon]
        )
        files[f"{daemon}.key"] = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    return files
