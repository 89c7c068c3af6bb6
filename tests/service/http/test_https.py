"""Stations that speak HTTPS, with the real clients."""

import ssl

import httpx
import openai
import pytest
from cryptography.hazmat.primitives import serialization

from tests.certificates import make_certificates
from tests.service.harness import Local, Scripted


def test_clients_that_trust_the_authority_are_served_at_every_station(amco, tmp_path):
    ca_file, cert_file, key_file = make_certificates(tmp_path)
    tls = {"tls_cert_file": cert_file, "tls_key_file": key_file}
    with Local(Scripted(), Scripted(), stations=2, **tls) as local:
        http = httpx.Client(verify=ssl.create_default_context(cafile=ca_file), trust_env=False)
        client = openai.OpenAI(base_url=f"{local.url}/v1", api_key="-", http_client=http)
        link = client.images.generate(prompt="x", response_format="url").data[0].url
        assert link.startswith("https://") and http.get(link).content.startswith(b"\x89PNG")

        assert "--ca-file" in amco("status", "--url", local.url).mistake()
        nodes = amco("status", "--json", "--url", local.url, "--ca-file", ca_file).json()["nodes"]
        assert amco("generate", "x", "--url", nodes[1]["url"], "--ca-file", ca_file).status == 0
        assert "HTTPS" in amco("status", "--url", local.url.replace("https", "http")).mistake()
        targets = http.get(f"{local.url}/v1/targets").json()
        assert [target["labels"]["__scheme__"] for target in targets] == ["https"] * 2


def test_one_file_may_hold_the_certificate_and_its_key_and_a_node_may_have_its_own(tmp_path):
    _, cert_file, key_file = make_certificates(tmp_path)
    (both := tmp_path / "both.pem").write_bytes(cert_file.read_bytes() + key_file.read_bytes())
    with Local(Scripted(), nodes=[{"name": "w0", "tls_cert_file": both}]) as local:
        assert local.url.startswith("https://") and local.generate().status_code == 200


@pytest.mark.parametrize(
    ("cert", "key", "cause"),
    [
        ("missing", "key", "cannot read"),
        ("key", "cert", "holds no certificate"),
        ("cert", "cert", "holds no private key"),
        ("cert", "other key", "is not the key of"),
        ("cert", "locked key", "needs a password"),
        (None, "key", "tls_key_file needs tls_cert_file"),
    ],
)
def test_files_that_cannot_be_used_stop_the_start_with_the_cause(amco, tmp_path, cert, key, cause):
    (tmp_path / "other").mkdir()
    files = {"missing": tmp_path / "missing", "locked key": tmp_path / "locked"}
    _, files["cert"], files["key"] = make_certificates(tmp_path)
    _, _, files["other key"] = make_certificates(tmp_path / "other")
    files["locked key"].write_bytes(
        serialization.load_pem_private_key(files["key"].read_bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"password"),
        )
    )
    flags = ["--tls-key-file", files[key], *(["--tls-cert-file", files[cert]] if cert else [])]
    assert cause in amco("serve", "--port", 0, *flags).mistake()
