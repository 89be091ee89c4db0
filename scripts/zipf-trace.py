#!/usr/bin/env python3
"""Prints a trace for `shardns replay`: a million queries, 70% drawn Zipf 0.9 from 100,000 names, the rest one-off."""

import random

QUERIES = 1_000_000
NAMES = 100_000
ONE_OFF = 0.3


def main() -> None:
    rng = random.Random(1)
    ranks = rng.choices(range(NAMES), [(rank + 1) ** -0.9 for rank in range(NAMES)], k=QUERIES)
    names = (f"once{index}" if rng.random() < ONE_OFF else f"host{rank}" for index, rank in enumerate(ranks))
    print("\n".join(f"{name}.example A" for name in names))


if __name__ == "__main__":
    main()
