"""Checks of Ray's own TLS settings. Given wrong ones, Ray only times out, or crashes."""

import contextlib
import ipaddress
import os
import socket
import ssl
from pathlib import Path

import psutil

from amco_ray.errors import UserError

TLS_VARIABLE = "RAY_USE_TLS"
_CERTIFICATE = "RAY_TLS_SERVER_CERT"
_KEY = "RAY_TLS_SERVER_KEY"
_AUTHORITY = "RAY_TLS_CA_CERT"
_TIMEOUT_S = 5
# An HTTP/2 client's first words: the preface, and an empty SETTINGS frame.
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])
_HTTP2_SETTINGS_TYPE = b"\x04"  # the fourth of the nine bytes in a frame's header


def uses_tls() -> bool:
    return os.environ.get(TLS_VARIABLE, "0").lower() in ("1", "true")


def prepare_tls_files() -> None:
    """If TLS is on, raise UserError unless its three files can be read and belong together.

    Their paths are made absolute, since Ray's processes have another home folder.
    """
    if not uses_tls():
        return
    for variable in (_CERTIFICATE, _KEY, _AUTHORITY):
        if not os.environ.get(variable):
            raise UserError(f"{TLS_VARIABLE} is on, but {variable} is not set")
        path = Path(os.environ[variable]).expanduser().absolute()
        try:
            path.read_bytes()
        except OSError as error:
            raise UserError(f"cannot read {variable}, {path}: {error.strerror}") from None
        os.environ[variable] = str(path)
    if problem := _problem_with_our_certificate(address=None):
        raise UserError(
            f"the authority in {os.environ[_AUTHORITY]} does not vouch for "
            f"{os.environ[_CERTIFICATE]}: {problem}"
        )


def check_certificate_names_node(ip: str | None) -> None:
    """If TLS is on, raise UserError unless our certificate names the address that Ray calls.

    With no `ip`, Ray picks one of this machine's addresses, so any of those will do here.
    """
    if not uses_tls():
        return
    addresses = [ip] if ip else _machine_addresses()
    if addresses and all(_problem_with_our_certificate(address) for address in addresses):
        wanted = " or ".join(f"IP:{address}" for address in addresses)
        raise UserError(f"{os.environ[_CERTIFICATE]} needs {wanted} in its subjectAltName")


def check_head_agrees(address: str) -> None:
    """Raise UserError if the head at HOST:PORT is seen to have other TLS settings than ours.

    A head that does not answer, as while it starts, is left for Ray to deal with.
    """
    if not uses_tls():
        if _speaks_tls(address):
            raise UserError(
                f"the head at {address} uses TLS; set {TLS_VARIABLE}=1, {_CERTIFICATE}, "
                f"{_KEY} and {_AUTHORITY} here too"
            )
        return
    context = _context(ssl.PROTOCOL_TLS_CLIENT)
    # Ray checks the name that it is given, but first replaces these with the node's own address.
    context.check_hostname = _host(address) not in ("localhost", "127.0.0.1", "::1")
    try:
        _shake_hands(address, context)
    except ssl.SSLCertVerificationError as error:
        raise UserError(
            f"the authority in {os.environ[_AUTHORITY]} does not vouch for the head at "
            f"{address}: {error.verify_message}"
        ) from None
    except OSError:
        if _speaks_plain_grpc(address):
            raise UserError(
                f"the head at {address} does not use TLS, but {TLS_VARIABLE} is on here"
            ) from None


def _context(protocol: ssl._SSLMethod) -> ssl.SSLContext:
    """A context that shows our certificate, and trusts our authority. It checks no host name."""
    context = ssl.SSLContext(protocol)
    context.check_hostname = False
    certificate, key, authority = (os.environ[name] for name in (_CERTIFICATE, _KEY, _AUTHORITY))
    try:
        context.load_verify_locations(authority)
    except ssl.SSLError:
        raise UserError(f"{_AUTHORITY}, {authority}, holds no PEM certificate") from None
    try:
        context.load_cert_chain(certificate, key, password="")  # or it would ask the terminal
    except ssl.SSLError:
        raise UserError(
            f"{certificate} and {key} must be a certificate and its key, as PEM with no password"
        ) from None
    return context


def _problem_with_our_certificate(address: str | None) -> str | None:
    """Why a caller would refuse our certificate, or None. This shakes hands with itself in memory.

    If an `address` is given, the certificate must name it too.
    """
    to_client = ssl.MemoryBIO()
    to_server = ssl.MemoryBIO()
    calling = _context(ssl.PROTOCOL_TLS_CLIENT)
    calling.check_hostname = address is not None
    client = calling.wrap_bio(to_client, to_server, server_hostname=address)
    server = _context(ssl.PROTOCOL_TLS_SERVER).wrap_bio(to_server, to_client, server_side=True)
    try:
        for speaker in (client, server, client):  # the hello, the certificate, and its check
            with contextlib.suppress(ssl.SSLWantReadError):
                speaker.do_handshake()
    except ssl.SSLCertVerificationError as error:
        return error.verify_message
    return None


def _machine_addresses() -> list[str]:
    """The addresses at which other machines might reach this one."""
    addresses = [
        ipaddress.ip_address(entry.address)
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6)
    ]
    return [str(ip) for ip in addresses if not ip.is_loopback and not ip.is_link_local]


def _speaks_tls(address: str) -> bool:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    try:
        _shake_hands(address, context)
    except ssl.SSLCertVerificationError:  # it showed a certificate, and we trust none
        return True
    except OSError:
        return False
    return True


def _speaks_plain_grpc(address: str) -> bool:
    try:
        with _connect(address) as connection:
            connection.sendall(_HTTP2_GREETING)
            return connection.recv(9)[3:4] == _HTTP2_SETTINGS_TYPE
    except OSError:
        return False


def _shake_hands(address: str, context: ssl.SSLContext) -> None:
    context.set_alpn_protocols(["h2"])
    with _connect(address) as connection:
        context.wrap_socket(connection, server_hostname=_host(address)).close()


def _connect(address: str) -> socket.socket:
    port = int(address.rpartition(":")[2])
    return socket.create_connection((_host(address), port), timeout=_TIMEOUT_S)


def _host(address: str) -> str:
    return address.rpartition(":")[0]
