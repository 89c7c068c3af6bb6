"""A mistake in Ray's TLS settings is one line, before Ray starts."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import grpc
import pytest

from amco_ray.runtime.ray_tls import (
    check_certificate_names_node,
    check_head_agrees,
    prepare_tls_files,
)
from tests.runtime.certificates import make_authority, tls_variables

IP = "127.0.0.2"
FILES = ["RAY_TLS_SERVER_CERT", "RAY_TLS_SERVER_KEY", "RAY_TLS_CA_CERT"]


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    """The TLS settings of a node in our cluster."""
    return tls_variables(make_authority(tmp_path_factory.mktemp("ours") / "tls"), IP)


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    """The settings of a node in another cluster."""
    return tls_variables(make_authority(tmp_path_factory.mktemp("foreign") / "tls"), IP)


@pytest.fixture
def mistake(amco):
    """The error of a command that is run with these variables."""

    def run(variables, *arguments):
        with (
            patch.dict(os.environ, variables, RAY_AUTH_TOKEN="0" * 64),
            patch("ray.is_initialized", return_value=False),  # other tests may have one running
        ):
            return amco(*arguments).mistake()

    return run


@contextlib.contextmanager
def head(variables, host="127.0.0.1"):
    """The address of a gRPC server that is set up as Ray would, given these variables."""
    server = grpc.server(ThreadPoolExecutor(1))
    if variables:
        certificate, key, authority = (Path(variables[name]).read_bytes() for name in FILES)
        credentials = grpc.ssl_server_credentials([(key, certificate)], authority, True)
        port = server.add_secure_port(f"{host}:0", credentials)
    else:
        port = server.add_insecure_port(f"{host}:0")
    server.start()
    try:
        yield f"{host}:{port}"
    finally:
        server.stop(0).wait()


def test_sound_settings_pass_and_their_paths_are_made_absolute(ours, monkeypatch):
    monkeypatch.chdir(Path(ours["RAY_TLS_CA_CERT"]).parent)
    with patch.dict(os.environ, ours, RAY_TLS_CA_CERT="ca.crt"), head(ours) as address:
        prepare_tls_files()
        check_certificate_names_node(IP)
        check_head_agrees(address)
        assert os.environ["RAY_TLS_CA_CERT"] == ours["RAY_TLS_CA_CERT"]


@pytest.mark.parametrize("command", ["node", "serve", "stop"])
@pytest.mark.parametrize("variable", FILES)
def test_a_missing_file_is_named(mistake, ours, command, variable):
    arguments = [command, "--address", "127.0.0.1:0"]
    assert f"{variable} is not set" in mistake(ours | {variable: ""}, *arguments)
    assert f"{variable}, /no/file: No such" in mistake(ours | {variable: "/no/file"}, *arguments)


def test_files_that_do_not_belong_together_are_refused(mistake, ours, foreign):
    def error_with(variable, path):
        return mistake(ours | {variable: path}, "stop", "--address", "127.0.0.1:0")

    assert "and its key" in error_with("RAY_TLS_SERVER_KEY", foreign["RAY_TLS_SERVER_KEY"])
    assert "does not vouch for" in error_with("RAY_TLS_CA_CERT", foreign["RAY_TLS_CA_CERT"])
    assert "no PEM certificate" in error_with("RAY_TLS_CA_CERT", ours["RAY_TLS_SERVER_KEY"])


def test_a_certificate_must_name_the_nodes_address(mistake, ours):
    with head({}) as address:
        error = mistake(ours, "node", "--address", address, "--ip", "127.0.0.3")
    assert "needs IP:127.0.0.3 in its subjectAltName" in error


def test_the_heads_certificate_must_name_what_it_is_called_by(mistake, ours):
    with head(ours, "127.0.0.3") as address:
        assert "not valid for '127.0.0.3'" in mistake(ours, "stop", "--address", address)


@pytest.mark.parametrize("command", [["node", "--ip", IP], ["serve"], ["stop"]])
def test_a_setting_that_differs_from_the_heads_is_named(mistake, ours, foreign, command):
    with head(ours) as address:
        assert "uses TLS; set RAY_USE_TLS=1" in mistake({}, *command, "--address", address)
        assert "does not vouch for the head" in mistake(foreign, *command, "--address", address)
    with head({}) as address:
        assert "does not use TLS" in mistake(ours, *command, "--address", address)
