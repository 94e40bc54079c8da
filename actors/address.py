"""Checking the address of a cluster before Ray is given it: Ray would try for minutes, or blame the token."""

import ipaddress
import os
import socket
from urllib.parse import urlsplit

from sbto_dist.errors import InputError, RunError

SECONDS = 5.0
GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])
"""How an HTTP/2 client opens, with no settings. Ray's head answers with a frame of the same type, 4."""


def meant_by(address: str | None) -> str | None:
    """The host and port that Ray would be sent to. None if it starts a cluster, or looks for one itself."""
    address = os.environ.get("RAY_ADDRESS") if address == "auto" else address
    return None if address in (None, "", "auto", "local") else address


def require_ray_at(given: str | None) -> None:
    if (address := meant_by(given)) is None:
        return
    try:
        connection = socket.create_connection(_split(address), SECONDS)
    except socket.gaierror:
        raise RunError(f"could not reach Ray at {address}: no host has that name") from None
    except OSError as error:
        refused = isinstance(error, ConnectionRefusedError)
        cause = "nothing listens there" if refused else error.strerror or "no answer"
        raise RunError(
            f"could not reach Ray at {address}: {cause}. Check that the head is up, and its port"
        ) from None
    with connection:
        if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true") and not _speaks_http2(connection):
            raise RunError(
                f"what listens at {address} is not a Ray head. Its port is 6379, unless it was changed"
            )


def is_loopback(address: str) -> bool:
    host = _split(address)[0]
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _split(address: str) -> tuple[str, int]:
    if address.startswith(("http://", "https://")):
        raise InputError(
            f"{address} is a dashboard's address, for `ray job submit`; --address takes the head's host:port"
        )
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        port = parts.port or (10001 if parts.scheme == "ray" else None)
    except ValueError:
        port = None
    if (
        not port
        or not parts.hostname
        or not all(0 < len(label) < 64 for label in parts.hostname.rstrip(".").split("."))
    ):
        raise InputError(f"--address takes host:port, such as 10.0.0.5:6379, or auto; not {address!r}")
    return parts.hostname, port


def _speaks_http2(connection: socket.socket) -> bool:
    try:
        connection.sendall(GREETING)
        return connection.makefile("rb").read(4)[3:] == GREETING[27:28]
    except OSError:
        return False
