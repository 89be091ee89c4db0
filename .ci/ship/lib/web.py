"""Reads a member's HTTP port."""

import json
from http.client import HTTPConnection


def get(address: str, path: str, port: int = 9153) -> tuple[int, str]:
    connection = HTTPConnection(address, port, timeout=5)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def links_up(router: str) -> int:
    lines = get(router, "/metrics")[1].splitlines()
    return next(int(float(line.split()[1])) for line in lines if line.startswith("shardns_links_up "))


def owners(router: str, names: list[str]) -> dict[str, str]:
    return {name: json.loads(get(router, f"/locate?name={name}")[1])["owner"] for name in names}
