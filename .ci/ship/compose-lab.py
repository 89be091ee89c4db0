#!/usr/bin/env python3
"""The Compose lab keeps answering while a node is stopped, cut off, and restarted on a new address."""

import os

from lib.client import Client, live, names
from lib.common import ROOT, binary, expect, passed, run, wait
from lib.web import links_up, owners

NET = "10.53.201"
ROUTERS = [f"{NET}.11", f"{NET}.12"]
ALL = {"node1", "node2", "node3"}
LAB = ROOT / "scripts/lab"
WARM = names("warm")

operator, outsider = Client("shardns", LAB), Client(binary("shardns"))


def check_answers(asked: list[str]) -> None:
    for router in ROUTERS:
        outsider.check_answers(asked, f"{NET}.53:5353", f"{router}:1053", router)


def settle(expected: set[str]) -> None:
    """Waits until each of these nodes, and each router, holds exactly these for live."""

    def agrees(node: str) -> bool:
        nodes = operator.nodes(f"--server={node}")
        return live(nodes) == expected and all(nodes[other]["state"] == "dead" for other in ALL - expected)

    wait(f"{expected} to agree", lambda: all(map(agrees, expected)))
    wait("the routers' links", lambda: all(links_up(router) == len(expected) for router in ROUTERS))


def check_lab() -> None:
    run(LAB, "up")
    settle(ALL)
    check_answers(WARM)
    first_owners = owners(ROUTERS[0], WARM)
    nodes = operator.nodes()
    expect(all(node["entries"] > 0 for node in nodes.values()), f"a node holds nothing: {nodes}")
    passed("two routers and three nodes answer")

    run(LAB, "stop", "node2")
    check_answers(WARM + names("stopped"))
    settle(ALL - {"node2"})
    run(LAB, "start", "node2")
    settle(ALL)
    outsider.check_warm(first_owners, operator.nodes())
    passed("a node stops and starts")

    run(LAB, "cut", "node3")
    check_answers(WARM + names("cut"))
    settle(ALL - {"node3"})
    run(LAB, "heal", "node3")
    settle(ALL)
    check_answers(names("healed"))
    passed("a node is cut off and comes back")

    run(LAB, "move", "node1", "31")
    settle(ALL)
    nodes = operator.nodes()
    expect(nodes.keys() == ALL and nodes["node1"]["address"] == f"{NET}.31:1055", nodes)
    expect(owners(ROUTERS[0], WARM) == first_owners, "names have changed their owners")
    outsider.check_warm(first_owners, operator.nodes())
    check_answers(WARM + names("moved"))
    passed("a node keeps its share and its entries on a new address")


def main() -> None:
    os.environ.update(LAB_NAME="shardns-ci-lab", LAB_NET=NET, SHARDNS_BIN_DIR=str(binary("shardns").parent))
    try:
        check_lab()
    except Exception:
        print(run(LAB, "compose", "logs", "--no-color", "--tail=40"))
        raise
    finally:
        run(LAB, "compose", "down", "--volumes", "--timeout=0")


if __name__ == "__main__":
    main()
