import ipaddress
import socket

import pytest


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch, tmp_path):
    """Cloud clients get no credentials of the developer's, and reach no other machine."""
    for variable in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "DATABRICKS_CONFIG_FILE"):
        (empty := tmp_path / variable).touch()
        monkeypatch.setenv(variable, str(empty))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    resolve = socket.getaddrinfo

    def only_loopback(host, *rest, **named):
        assert ipaddress.ip_address(host).is_loopback, host
        return resolve(host, *rest, **named)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
