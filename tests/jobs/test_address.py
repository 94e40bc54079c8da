"""A wrong --address ends the command at once, and names the cause. Every socket here is the test's own."""

import socket
import threading

import pytest

from actors import address
from sbto_dist.errors import InputError, RunError
from tests.support import sbto


@pytest.fixture
def closed():
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{own.getsockname()[1]}"


def test_the_command_says_that_nothing_listens_and_writes_nothing(closed, tmp_path):
    output = sbto("train", "maze", "--address", closed, "--out", tmp_path / "run", status=1)
    assert f"{closed}: nothing listens" in output and "token" not in output
    assert not (tmp_path / "run").exists()


def test_auto_means_the_address_in_the_environment(closed, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", closed)
    with pytest.raises(RunError, match="nothing listens"):
        address.require_ray_at("auto")


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.0 400 Bad Request\r\n\r\n"])
def test_a_server_that_is_not_ray_is_named(answer, monkeypatch):
    monkeypatch.setattr(address, "SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as server:
        if answer:
            threading.Thread(target=lambda: server.accept()[0].sendall(answer), daemon=True).start()
        with pytest.raises(RunError, match="not a Ray head"):
            address.require_ray_at(f"127.0.0.1:{server.getsockname()[1]}")


@pytest.mark.parametrize(
    "wrong", ["head", "head:port", ":6379", "a..b:1", "head:99999", "[::1:5", "http://head:8265"]
)
def test_a_malformed_address_is_bad_input(wrong, monkeypatch):
    monkeypatch.setattr(socket, "create_connection", lambda *_: pytest.fail("it was dialled"))
    with pytest.raises(InputError, match="host:port"):
        address.require_ray_at(wrong)
