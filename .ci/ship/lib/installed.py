"""Checks a pair of installed binaries."""

import socket
from contextlib import ExitStack
from pathlib import Path

from .client import Client, names
from .common import running, wait
from .web import get

HOST = "127.0.0.1"


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def listening(**ports: int) -> list[str]:
    return ["--set=log.level=warn", *(f"--set=listen.{name}={port}" for name, port in ports.items())]


def check_serving(folder: Path) -> None:
    """A node from `folder` answers, by itself and through the router from there."""
    shardns = folder / "shardns"
    upstream_port, grpc, link, dns, batch, http, router_dns, router_batch, router_http = free_ports(9)
    upstream = f"{HOST}:{upstream_port}"
    node = listening(dns=dns, batch=batch, http=http, grpc=grpc, link=link)
    router = listening(dns=router_dns, batch=router_batch, http=router_http)
    client = Client(shardns)
    with (
        running(shardns, "made-up-upstream", upstream, cwd=folder),
        running(shardns, "node", f"--upstream={upstream}", *node, cwd=folder),
        running(folder / "shardns-router", f"--join={HOST}:{grpc}", *router, cwd=folder),
    ):
        wait("the router", lambda: get(HOST, "/readyz", router_http)[0] == 200)
        client.check_answers(names("direct"), upstream, f"{HOST}:{dns}", f"{HOST}:{batch}")
        client.check_answers(names("routed"), upstream, f"{HOST}:{router_dns}", f"{HOST}:{router_batch}")
