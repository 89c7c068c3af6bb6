"""HTTPS for a station, from the operator's certificate."""

import ssl

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.service.config import NodeConfig


def https_context(node: NodeConfig) -> ssl.SSLContext | None:
    """The node's TLS settings, or None for plain HTTP. Raises UserError for unusable files."""
    if not node.tls_cert_file:
        return None
    cert_file = node.tls_cert_file
    key_file = node.tls_key_file or cert_file
    if b"BEGIN CERTIFICATE" not in read_bytes(cert_file):
        raise UserError(f"tls_cert_file: {cert_file} holds no certificate in PEM form")
    if b"PRIVATE KEY" not in read_bytes(key_file):
        raise UserError(f"tls_key_file: {key_file} holds no private key in PEM form")

    def refuse_password() -> str:  # OpenSSL would ask on the terminal, and wait
        raise UserError(f"tls_key_file: {key_file} needs a password; give a key that has none")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert_file, key_file, refuse_password)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise UserError(f"tls_key_file: {key_file} is not the key of {cert_file}") from None
        cause = (error.reason or "damaged").lower().replace("_", " ")
        raise UserError(f"{cert_file} or its key cannot be used: {cause}") from None
    return context
