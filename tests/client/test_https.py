"""The commands against stations behind real TLS."""

import contextlib

import pytest

from amco_ray.client.connection import TlsMismatch
from amco_ray.client.stations import Client
from tests.builders import box_mask, noise
from tests.certificates import make_certificates
from tests.client.proxy import Proxy
from tests.service.harness import Local, Scripted

BENCH = ["bench", "--policy", "optimal", "--set", "tasks=12", "--json"]


@pytest.fixture(scope="module")
def local():
    with Local(*(Scripted(0.001) for _ in range(3))) as running:
        yield running


@pytest.fixture(autouse=True)
def usual_trust(monkeypatch):
    for name in ("AMCO_CA_FILE", "SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def https(local, tmp_path_factory):
    """Starts an HTTPS station, with an authority of its own in `ca_file`."""
    with contextlib.ExitStack() as stack:

        def start(**options):
            ca_file, *server_files = make_certificates(tmp_path_factory.mktemp("tls"), **options)
            station = stack.enter_context(Proxy(local.url, *server_files))
            station.ca_file = ca_file
            return station

        yield start


@pytest.fixture
def three(https, tmp_path):
    """Stations that list each other, and a file of their authorities. The second is misnamed."""
    stations = [https(), https(names=["elsewhere.example"]), https()]

    def list_stations(cluster):
        for node, station in zip(cluster["nodes"], stations, strict=True):
            node["url"] = station.url

    stations[0].edit_cluster = list_stations
    ca_file = tmp_path / "authorities.pem"
    ca_file.write_text("".join(station.ca_file.read_text() for station in stations))
    return *stations, ca_file


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        (["status"], "w0"),
        (["generate", "x", "--seed", 3], "image-3.png"),
        (["repair", "in", "--mask", "mask.png", "--out", "out"], "1 repaired"),
        (["swap", "optimal"], "Now serving optimal"),
        (BENCH, '"tasks": 12'),
    ],
)
def test_each_command_needs_the_authority_and_takes_it(amco, https, tmp_path, command, printed):
    (tmp_path / "in").mkdir()
    noise().save(tmp_path / "in" / "a.png")
    box_mask().save(tmp_path / "mask.png")
    station = https()
    mistake = amco(*command, "--url", station.url).mistake()
    assert "is not trusted" in mistake and "--ca-file or AMCO_CA_FILE" in mistake
    done = amco(*command, "--url", station.url, "--ca-file", station.ca_file)
    assert done.status == 0 and printed in done.out
    if command is BENCH:  # the stations list http:// URLs, where the key must not go
        assert len(station.posts) == 12


@pytest.mark.parametrize("variable", ["AMCO_CA_FILE", "SSL_CERT_FILE"])
def test_the_environment_names_the_authority_and_the_flag_replaces_it(
    amco, https, monkeypatch, variable
):
    station = https()
    monkeypatch.setenv(variable, str(station.ca_file))
    assert amco("status", "--json", "--url", station.url).json()["station"] == "w0"
    other_ca = https().ca_file
    mistake = amco("status", "--url", station.url, "--ca-file", other_ca).mistake()
    assert f"not trusted by any authority in {other_ca}" in mistake


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent.pem", "cannot read absent.pem: No such file"),
        (".", "cannot read .: Is a directory"),
        ("empty.pem", "holds no PEM certificate"),
        ("key.pem", "holds no PEM certificate"),
    ],
)
def test_a_file_that_is_no_authority_is_named(amco, local, tmp_path, name, cause):
    make_certificates(tmp_path)
    (tmp_path / "empty.pem").touch()
    mistake = amco("status", "--url", local.url, "--ca-file", name).mistake()
    assert cause in mistake and "--ca-file" in mistake


def test_a_bad_ssl_cert_file_matters_only_for_https(amco, local, https, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", "absent.pem")
    assert amco("status", "--url", local.url).status == 0
    assert "as SSL_CERT_FILE" in amco("status", "--url", https().url).mistake()


@pytest.mark.parametrize(
    ("options", "host", "cause"),
    [
        ({"names": ["localhost"]}, "127.0.0.1", "is for another name than 127.0.0.1; use a name"),
        ({"names": ["127.0.0.1"]}, "localhost", "is for another name than localhost; use a name"),
        ({"days_left": -1}, "127.0.0.1", "has expired; renew it"),
    ],
)
def test_a_certificate_that_does_not_fit_is_explained(amco, https, options, host, cause):
    station = https(**options)
    url = station.url.replace("127.0.0.1", host)
    assert cause in amco("status", "--url", url, "--ca-file", station.ca_file).mistake()


def test_the_wrong_scheme_is_answered_with_the_right_url(amco, local, https):
    station = https()
    mistake = amco("status", "--url", station.url.replace("https", "http")).mistake()
    assert mistake.endswith(f"expects HTTPS; use {station.url}")
    mistake = amco("status", "--url", local.url.replace("http", "https")).mistake()
    assert mistake.endswith(f"does not speak HTTPS; use {local.url}")


def test_a_run_does_not_wait_when_no_certificate_fits(https, tmp_path, monkeypatch):
    station = https()
    client = Client(station.url, ca_file=station.ca_file)
    images = client.generate({"prompt": "x"})
    station.use_certificate(*make_certificates(tmp_path)[1:])
    monkeypatch.setattr(
        "amco_ray.client.stations._PAUSE_BETWEEN_ROUNDS_S", None
    )  # so that any wait raises
    with pytest.raises(TlsMismatch, match="is not trusted"):
        list(images)


def test_failover_keeps_the_authority_and_passes_over_a_misfit(amco, three, caplog):
    first, misnamed, third, ca_file = three
    first.refusals_left = 1
    assert amco("generate", "x", "--url", first.url, "--ca-file", ca_file).status == 0
    assert [len(station.posts) for station in (first, misnamed, third)] == [0, 0, 1]
    assert f"{misnamed.url} is for another name" in caplog.text


def test_a_misfit_does_not_end_the_wait_for_the_other_stations(amco, three, caplog, monkeypatch):
    monkeypatch.setattr("amco_ray.client.stations._PAUSE_BETWEEN_ROUNDS_S", 0)
    first, _, third, ca_file = three
    first.refusals_left = third.refusals_left = 3
    assert amco("generate", "x", "--url", first.url, "--ca-file", ca_file).status == 0
    assert caplog.text.count("is for another name") == 1


def test_the_bench_loads_every_station_that_fits_and_no_other(amco, three, caplog):
    first, misnamed, third, ca_file = three
    assert amco(*BENCH, "--url", first.url, "--ca-file", ca_file).status == 0
    assert first.posts and third.posts and len(first.posts) + len(third.posts) == 12
    assert f"{misnamed.url} is for another name" in caplog.text
