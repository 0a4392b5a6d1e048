import subprocess

import pytest
from conftest import Bank, fails, free_port

import unanim


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """A folder with two authorities, a server and a client that the first has signed, and a client of the second."""
    folder = tmp_path_factory.mktemp("certificates")

    def make(name, signer=None, usage=None):
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        command += ["-days", "2", "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        if signer:
            command += ["-CA", f"{signer}.pem", "-CAkey", f"{signer}.key", "-addext", f"extendedKeyUsage={usage}"]
            command += ["-addext", "basicConstraints=critical,CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    make("ca")
    make("other-ca")
    make("server", "ca", "serverAuth")
    make("client", "ca", "clientAuth")
    make("stranger", "other-ca", "clientAuth")
    return folder


def transfers(address, **options):
    with unanim.connect(address, **options) as client:
        bank = Bank(client)
        client.transact(bank.transfer)
        return bank.balances() == (90, 110)


def test_addresses(server):
    assert transfers(f"http://{server.address}/")
    for address in ["127.0.0.1", "127.0.0.1:65536", f"{server.address}/path", f"ftp://{server.address}"]:
        fails("22023", unanim.connect, address)
    assert fails("08006", unanim.connect, f"127.0.0.1:{free_port()}").retryable


def test_a_proxy_for_the_web_is_not_used(server, monkeypatch):
    for name in ["grpc_proxy", "https_proxy", "http_proxy"]:
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    assert transfers(server.address)


def test_bad_options(server, pem):
    (pem / "empty").touch()
    assert "secret" not in str(fails("22023", unanim.connect, server.address, token="secret\n"))
    for options in [{"tls_cert": pem / "client.pem"}, {"tls_ca": pem / "absent"}, {"tls_ca": pem / "empty"}]:
        fails("22023", unanim.connect, server.address, **options)


def test_tls_never_falls_back(server, pem):
    fails("08006", unanim.connect, f"https://{server.address}")
    fails("08006", unanim.connect, server.address, tls_ca=pem / "ca.pem")


def test_a_token(own_server):
    secret = "a-secret-that-is-long-enough"
    address = own_server.start("--token", secret).address
    for token in [None, "a-guess"]:
        assert not fails("28000", unanim.connect, address, token=token).retryable
    assert transfers(address, token=secret)


def test_tls(own_server, pem):
    address = own_server.start("--tls-cert", pem / "server.pem", "--tls-key", pem / "server.key").address
    fails("08006", unanim.connect, address)
    fails("08006", unanim.connect, f"https://{address}")
    fails("08006", unanim.connect, address, tls_ca=pem / "other-ca.pem")
    assert transfers(f"https://{address}", tls_ca=pem / "ca.pem")


def test_mutual_tls(own_server, pem):
    flags = ["--tls-cert", pem / "server.pem", "--tls-key", pem / "server.key", "--tls-client-ca", pem / "ca.pem"]
    address, ca = own_server.start(*flags).address, pem / "ca.pem"
    fails("08006", unanim.connect, address, tls_ca=ca)
    fails("08006", unanim.connect, address, tls_ca=ca, tls_cert=pem / "stranger.pem", tls_key=pem / "stranger.key")
    assert transfers(address, tls_ca=ca, tls_cert=pem / "client.pem", tls_key=pem / "client.key")
