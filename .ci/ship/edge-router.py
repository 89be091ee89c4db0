#!/usr/bin/env python3
"""A router that accepts no connection from outside works over a 30 ms link with TLS, and when the link is cut."""

import json
import os
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

from lib.client import Client, live, names
from lib.common import ROOT, Json, Word, expect, fails, passed, run, running, wait
from lib.slow_link import DEVICE, slow_link

ROUND_TRIP_MS = 30
CORE, EDGE = (f"shardns-{side}-{os.getpid()}" for side in ("core", "edge"))
NODES = ["10.53.203.1", "10.53.203.2", "10.53.203.3"]
ROUTER = "10.53.203.100"
# It keeps no answers, so it shows what the link costs.
PLAIN_ROUTER = "10.53.203.101"
UPSTREAM = f"{NODES[0]}:5353"
IN_CORE, IN_EDGE = (["ip", "netns", "exec", namespace] for namespace in (CORE, EDGE))


def member(folder: Path, role: str) -> list[str]:
    files = {"ca": "ca.pem", "cert": f"{role}.pem", "key": f"{role}.key"}
    tls = [f"--set=tls.{key}={folder / file}" for key, file in files.items()]
    return [f"--join={NODES[0]}", "--threads=2", "--set=log.level=error", *tls]


def fetch(side: list[str], path: str, router: str = ROUTER) -> str:
    return run(*side, "curl", "--noproxy", "*", "--silent", "--show-error", "--max-time", "5", f"{router}:9153{path}")


def metric(name: str, router: str = ROUTER) -> float:
    return sum(map(float, re.findall(rf"^shardns_{name}\b\S* (\S+)$", fetch(IN_EDGE, "/metrics", router), re.M)))


def batch_milliseconds(client: Client, router: str) -> float:
    bench: Json = client.lines("bench", f"--server={router}", "--concurrency=1", "--duration=500ms")[0]
    expect(bench["failed"] + bench["lost"] == 0, json.dumps(bench))
    return float(bench["latency_ms"]["p50"])


def blocked_packets() -> int:
    return int(run(*IN_EDGE, "iptables", "--list", "INPUT", "1", "--verbose", "--exact", "--numeric").split()[0])


def resident_megabytes(pid: int) -> float:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024 / 1e6


def check_edge(folder: Path, stack: ExitStack) -> None:
    shardns, shardns_router = folder / "shardns", folder / "shardns-router"
    # Nothing comes in but replies: on connections that the edge opened, and from the upstream to this check.
    run(*IN_EDGE, "iptables", "--append", "INPUT", "-i", DEVICE, "-p", "tcp", "--syn", "-j", "REJECT")
    run(*IN_EDGE, "iptables", "--append", "INPUT", "-i", DEVICE, "-p", "udp", "!", "--sport", "5353", "-j", "DROP")

    stack.enter_context(running(*IN_CORE, shardns, "made-up-upstream", UPSTREAM))
    node: list[Word] = [*IN_CORE, shardns, "node", f"--upstream={UPSTREAM}", *member(folder, "node")]
    nodes = [stack.enter_context(running(*node, f"--bind={address}")) for address in NODES]
    edge: list[Word] = [*IN_EDGE, shardns_router, *member(folder, "router")]
    router = stack.enter_context(running(*edge, f"--bind={ROUTER}", f"--set=fallback.upstreams={UPSTREAM}"))
    stack.enter_context(running(*edge, f"--bind={PLAIN_ROUTER}", "--set=hot_answers.enabled=false"))
    wait("links to three nodes", lambda: metric("links_up") == metric("links_up", PLAIN_ROUTER) == len(NODES))
    size, idle = shardns_router.stat().st_size / 1e6, resident_megabytes(router.pid)
    print(f"shardns-router: {size:.1f} MB on disk, {idle:.1f} MB resident when idle (2 workers, 3 nodes, TLS)")

    client = Client(shardns, *IN_EDGE)
    client.check_answers(names("far", 30), UPSTREAM, f"{ROUTER}:1053", ROUTER)
    held = Client(shardns, *IN_CORE).nodes(f"--server={NODES[0]}", f"--certs={folder}")
    expect(len(live(held)) == 3 and all(node["entries"] > 0 for node in held.values()), held)
    far = batch_milliseconds(client, PLAIN_ROUTER)
    near = batch_milliseconds(client, ROUTER)
    expect(near < ROUND_TRIP_MS <= far, f"batches take {near} ms with the router's cache and {far} ms without")
    passed(f"answers cross the link; a batch of 100 names takes {far:.0f} ms from nodes, {near:.2f} ms from the router")

    # The only node that the router was told of.
    nodes[0].kill()
    client.check_answers(names("after", 20), UPSTREAM, f"{ROUTER}:1053", ROUTER)
    expect(metric("fallback_answers_total") == 0, "the fallback was asked while nodes were in reach")
    passed("it answers on after the node that it joined is killed")

    expect(blocked_packets() == 0, "a node tried to connect to the router")
    fails(lambda: fetch(IN_CORE, "/healthz"), "connect")
    expect(blocked_packets() > 0, "the firewall saw nothing")
    passed("connections to the router are blocked, and no node tried one")

    # The fallback is asked over UDP, which still passes.
    run(*IN_EDGE, "iptables", "--append", "INPUT", "-i", DEVICE, "-p", "tcp", "-j", "DROP")
    client.check_answers(names("after", 20), UPSTREAM, f"{ROUTER}:1053", ROUTER)
    expect(metric("fallback_answers_total") == 0, "the fallback was asked for names that the router held")
    client.check_answers(names("alone", 10), UPSTREAM, f"{ROUTER}:1053", ROUTER)
    expect(metric("fallback_answers_total") > 0, "the router was not cut off")
    passed("cut off, it answers from its cache and through its fallback")


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        run(ROOT / "scripts/static-binaries", folder, timeout=1200)
        run(folder / "shardns", "certs", folder)
        stack.enter_context(slow_link({CORE: NODES, EDGE: [ROUTER, PLAIN_ROUTER]}, ROUND_TRIP_MS / 1000))
        check_edge(folder, stack)


if __name__ == "__main__":
    main()
