"""The service's own certificate authority, and the certificate that it gives each process."""

import hashlib
import secrets
import ssl
import tempfile
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_PEM = serialization.Encoding.PEM
_PKCS8 = serialization.PrivateFormat.PKCS8
# Certificates never expire: an edge machine may boot with no clock, and nobody would renew them.
# They end with the service, since each service has an authority of its own.
_VALID_FROM = datetime(1969, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 1, 1, tzinfo=UTC)
_AUTHORITY_NAME = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "amco-ray roster")])
_SIGNS_CERTIFICATES = x509.KeyUsage(
    digital_signature=False,
    content_commitment=False,
    key_encipherment=False,
    data_encipherment=False,
    key_agreement=False,
    key_cert_sign=True,
    crl_sign=False,
    encipher_only=False,
    decipher_only=False,
)


def certified_name(role: str, node: str) -> str:
    """The name in the certificate of a node's station or worker. It is never looked up.

    A caller checks it, so a port that leads to any other process is refused, even to another
    worker of this service. The node's name is hashed, since it need not be valid in DNS.
    """
    return f"{role}.{hashlib.sha256(node.encode()).hexdigest()[:32]}.invalid"


class Certificate(NamedTuple):
    """A process's certificate, and that of the authority which signed it. Both are PEM."""

    process: str
    authority: str


class Authority:
    """The certificate authority of one service. The roster holds it."""

    def __init__(self, private_key: str) -> None:
        """The same key gives the same authority, so a restarted roster is still trusted."""
        key = serialization.load_pem_private_key(private_key.encode(), None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        self._key = key
        self._certificate = self._sign(
            _certificate_for(_AUTHORITY_NAME, key.public_key())
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_SIGNS_CERTIFICATES, critical=True)
        )

    @staticmethod
    def new_key() -> str:
        """A private key for a new authority, as PEM."""
        return _new_key().private_bytes(_PEM, _PKCS8, serialization.NoEncryption()).decode()

    async def certify(self, name: str, public_key: str) -> Certificate:
        """Sign a process's public key, which is PEM, under a name from `certified_name`."""
        key = serialization.load_pem_public_key(public_key.encode())
        assert isinstance(key, ec.EllipticCurvePublicKey)
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        signed = self._sign(
            _certificate_for(subject, key)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
            .add_extension(issuer, critical=False)
        )
        return Certificate(process=signed, authority=self._certificate)

    def _sign(self, builder: x509.CertificateBuilder) -> str:
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM).decode()


class Credentials(NamedTuple):
    """A process's TLS settings. Each shows its certificate, and demands one of the other end."""

    calling: ssl.SSLContext
    listening: ssl.SSLContext


async def obtain_credentials(
    role: str, node: str, certify: Callable[[str, str], Awaitable[Certificate]]
) -> Credentials:
    """Make a key, which never leaves this process, and have `Authority.certify` sign it."""
    key = _new_key()
    public_key = key.public_key().public_bytes(
        _PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    certificate = await certify(certified_name(role, node), public_key.decode())
    credentials = Credentials(
        calling=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        listening=ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
    )
    # The ssl module reads a key only from a file, so the key is encrypted while it is in one.
    password = secrets.token_hex(32).encode()
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(key.private_bytes(_PEM, _PKCS8, serialization.BestAvailableEncryption(password)))
        file.write(certificate.process.encode())
        for context in credentials:
            context.minimum_version = ssl.TLSVersion.TLSv1_3
            context.verify_mode = ssl.CERT_REQUIRED
            context.verify_flags |= ssl.VERIFY_X509_STRICT
            context.load_verify_locations(cadata=certificate.authority)
            context.load_cert_chain(file.name, password=password)
    return credentials


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _certificate_for(subject: x509.Name, key: ec.EllipticCurvePublicKey) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer_name=_AUTHORITY_NAME,
        subject_name=subject,
        public_key=key,
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=_VALID_UNTIL,
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
