"""Two network namespaces joined by a link that delays every packet. It needs root and TUN, but not netem."""

import fcntl
import os
import select
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .common import run

# From linux/if_tun.h.
TUNSETIFF = 0x400454CA
IFF_TUN_NO_PI = 0x1001
DEVICE = "slow0"


def relay(ends: list[int], delay: float, stop: threading.Event) -> None:
    under_way: deque[tuple[float, int, bytes]] = deque()
    while not stop.is_set():
        nap = max(0.0, under_way[0][0] - time.monotonic()) if under_way else 0.1
        for end in select.select(ends, [], [], nap)[0]:
            under_way.append((time.monotonic() + delay, ends[1 - ends.index(end)], os.read(end, 65536)))
        while under_way and under_way[0][0] <= time.monotonic():
            _, end, packet = under_way.popleft()
            os.write(end, packet)


@contextmanager
def slow_link(addresses: dict[str, list[str]], round_trip: float) -> Iterator[None]:
    """`addresses` has the two namespaces' names, and their addresses in one /24."""
    with ExitStack() as stack:
        ends = []
        for namespace, own in addresses.items():
            run("ip", "netns", "add", namespace)
            stack.callback(run, "ip", "netns", "delete", namespace)
            ends.append(os.open("/dev/net/tun", os.O_RDWR))
            stack.callback(os.close, ends[-1])
            request = fcntl.ioctl(ends[-1], TUNSETIFF, struct.pack("16sH22x", b"slow%d", IFF_TUN_NO_PI))
            run("ip", "link", "set", request[:16].rstrip(b"\0").decode(), "netns", namespace, "name", DEVICE)
            for address in own:
                run("ip", "-n", namespace, "address", "add", f"{address}/24", "dev", DEVICE)
            for device in "lo", DEVICE:
                run("ip", "-n", namespace, "link", "set", device, "up")
        stop = threading.Event()
        thread = threading.Thread(target=relay, args=(ends, round_trip / 2, stop))
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield
