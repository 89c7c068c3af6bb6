"""Which certificates a client trusts, and what to tell a user when TLS fails."""

import os
import socket
import ssl
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from amco_ray.errors import UserError
from amco_ray.runtime.access import CA_FILE_VARIABLE

_HANDSHAKE_TIMEOUT_S = 3.0
# OpenSSL's X509_V_ERR_… codes, which the ssl module has no names for.
_NOT_YET_VALID = 9
_EXPIRED = 10
_HOSTNAME_MISMATCH = 62
_IP_ADDRESS_MISMATCH = 64
# What OpenSSL's versions make of a plain HTTP reply to their handshake.
_NOT_TLS_REASONS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")


class Trust:
    """The certificate authorities that a command trusts, for all of its connections.

    These are only those in `ca_file`, if one is given. Otherwise they are the usual ones: those in
    SSL_CERT_FILE or SSL_CERT_DIR, or else the public ones.
    """

    def __init__(self, ca_file: Path | None = None) -> None:
        self._ca_file = ca_file
        self._context: ssl.SSLContext | None = None
        if ca_file:
            self._context = _load_authorities(ca_file, f"--ca-file or {CA_FILE_VARIABLE}")

    def context_for(self, scheme: str) -> ssl.SSLContext:
        """The `verify` argument for an httpx client whose URLs have that scheme."""
        if scheme != "https":
            # It is never used, so a bad SSL_CERT_FILE must not matter. This one trusts nobody.
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if self._context is None:
            if usual_file := os.environ.get("SSL_CERT_FILE"):
                self._context = _load_authorities(Path(usual_file), "SSL_CERT_FILE")
            else:
                self._context = httpx.create_ssl_context(trust_env=True)
        return self._context

    def explain(self, error: BaseException, url: str) -> str | None:
        """The cause and remedy, if `error` is a fault of TLS that trying again would not mend."""
        cause = _ssl_cause(error)
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"the certificate of {url} {self._certificate_problem(cause, url)}"
        if getattr(cause, "reason", None) in _NOT_TLS_REASONS:
            return f"{url} does not speak HTTPS; use http://{url.partition('://')[2]}"
        return None

    def _certificate_problem(self, error: ssl.SSLCertVerificationError, url: str) -> str:
        if error.verify_code in (_HOSTNAME_MISMATCH, _IP_ADDRESS_MISMATCH):
            host = urlsplit(url).hostname
            return (
                f"is for another name than {host}; use a name that it lists, "
                f"or give the station a certificate that lists {host}"
            )
        if error.verify_code == _EXPIRED:
            return "has expired; renew it, or check this machine's clock"
        if error.verify_code == _NOT_YET_VALID:
            return "is not valid yet; check this machine's clock"
        trusted = f"by any authority in {self._ca_file}" if self._ca_file else "here"
        return (
            f"is not trusted {trusted} ({error.verify_message}); give the certificate of the "
            f"authority that signed it with --ca-file or {CA_FILE_VARIABLE}"
        )


def speaks_tls(host: str, port: int) -> bool:
    """Whether the port answers a TLS handshake with a certificate. Nothing else is sent."""
    trusting_nobody = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        with socket.create_connection((host, port), _HANDSHAKE_TIMEOUT_S) as connection:
            trusting_nobody.wrap_socket(connection, server_hostname=host).close()
    except OSError as error:
        return isinstance(error, ssl.SSLCertVerificationError)
    return True


def _load_authorities(path: Path, setting: str) -> ssl.SSLContext:
    remedy = f"give a certificate authority's PEM file as {setting}"
    try:
        return ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        raise UserError(f"{path} holds no PEM certificate (BEGIN CERTIFICATE); {remedy}") from None
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}; {remedy}") from None


def _ssl_cause(error: BaseException) -> ssl.SSLError | None:
    """The ssl module's own error, which httpx wraps in others."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, ssl.SSLError):
        cause = cause.__cause__ or cause.__context__
    return cause
