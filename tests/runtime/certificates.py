"""Certificates for Ray's TLS, made with the commands in the docs."""

import os
import re
import subprocess

from tests.commands import ROOT, tool


def _run_documented_commands(index, folder, **variables):
    tool("openssl")
    page = (ROOT / "docs" / "clusters.md").read_text()
    commands = re.findall(r"```sh\n(openssl .*?)```", page, re.DOTALL)[index]
    subprocess.run(
        ["sh", "-ec", commands],
        cwd=folder,
        env=os.environ | variables,
        check=True,
        capture_output=True,
    )


def make_authority(folder):
    folder.mkdir()
    _run_documented_commands(0, folder)
    return folder


def tls_variables(authority, ip):
    """Make a certificate for the node at this address, and return that node's settings."""
    _run_documented_commands(1, authority, IP=ip)
    return {
        "RAY_USE_TLS": "1",
        "RAY_TLS_CA_CERT": str(authority / "ca.crt"),
        "RAY_TLS_SERVER_CERT": str((authority / "node.crt").rename(authority / f"{ip}.crt")),
        "RAY_TLS_SERVER_KEY": str((authority / "node.key").rename(authority / f"{ip}.key")),
    }
