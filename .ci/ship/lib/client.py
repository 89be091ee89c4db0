"""Asks a cluster for answers and for its state."""

import json

from .common import Json, Word, expect, run

Answers = dict[str, list[str]]


def names(label: str, count: int = 40) -> list[str]:
    return [f"{label}{number}.ship.test" for number in range(count)]


class Client:
    """Runs `shardns` and dig, each after `prefix`."""

    def __init__(self, shardns: Word, *prefix: Word) -> None:
        self.shardns, self.prefix = shardns, prefix

    def lines(self, *arguments: Word) -> list[Json]:
        return [json.loads(line) for line in run(*self.prefix, self.shardns, *arguments, "--json").splitlines()]

    def udp(self, server: str, asked: list[str]) -> Answers:
        """Each name is sent once, so a lost query shows."""
        host, port = server.split(":")
        options = ["-r", f"@{host}", "-p", port, "+tries=1", "+timeout=8", "+noall", "+answer"]
        answers: Answers = {}
        for record in map(str.split, run(*self.prefix, "dig", *options, *asked).splitlines()):
            answers.setdefault(record[0].rstrip("."), []).append(record[-1])
        return answers

    def tcp(self, server: str, asked: list[str]) -> Answers:
        replies = self.lines("query", "--type=A", f"--server={server}", *asked)
        return {reply["name"].rstrip("."): [record["data"] for record in reply["records"]] for reply in replies}

    def batch(self, server: str, asked: list[str]) -> Answers:
        replies = self.lines("query", f"--server={server}", *asked)
        return {reply["name"].rstrip("."): [reply.get("address") or reply["error"]] for reply in replies}

    def check_answers(self, asked: list[str], upstream: str, dns: str, batch: str) -> None:
        """Over each protocol, every name gets the address that the upstream itself gives."""
        expected = self.udp(upstream, asked)
        expect(expected.keys() == set(asked), f"the upstream said {expected}")
        for ask, server in (self.udp, dns), (self.tcp, dns), (self.batch, batch):
            seen = ask(server, asked)
            wrong = {name: seen.get(name) for name in asked if seen.get(name) != expected[name]}
            expect(not wrong, f"{len(wrong)} wrong answers from {server} over {ask.__name__}: {wrong}")

    def nodes(self, *arguments: Word) -> dict[str, Json]:
        status = json.loads(run(*self.prefix, self.shardns, "status", "--json", *arguments))
        return {node["name"]: node for node in status["nodes"]}

    def check_warm(self, owners: dict[str, str], nodes: dict[str, Json]) -> None:
        """Each name is in its owner's cache. The nodes are asked directly, past the routers' hot answers."""
        for owner in set(owners.values()):
            own = [name for name in owners if owners[name] == owner]
            replies = self.lines("query", f"--server={nodes[owner]['address'].split(':')[0]}", *own)
            cold = set(own) - {reply["name"] for reply in replies if reply["cached"] and "address" in reply}
            expect(not cold, f"{owner} lacks {cold}")


def live(nodes: dict[str, Json]) -> set[str]:
    return {name for name, node in nodes.items() if node["state"] == "live" and node["reachable"]}
