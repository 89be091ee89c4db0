#!/usr/bin/env python3
"""Both binaries serve queries after `cargo install --locked` from the last commit.

The build is unoptimised and starts from a copy of the workspace's debug build, so that most dependencies are built.
"""

import os
import tempfile
from pathlib import Path

from lib.common import ROOT, passed, run
from lib.installed import check_serving


def main() -> None:
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
    commit = run("git", "rev-parse", "HEAD", cwd=ROOT).strip()
    with tempfile.TemporaryDirectory() as scratch:
        if (target / "debug").is_dir():
            run("cp", "--archive", "--reflink=auto", target / "debug", scratch, timeout=300)
        source = ["--locked", f"--git={ROOT.as_uri()}", f"--rev={commit}"]
        build = ["--debug", f"--target-dir={scratch}", f"--root={scratch}"]
        build += [f"--config=profile.dev.package.shardns-{name}.opt-level=0" for name in ["cache", "cluster", "proto"]]
        run("cargo", "install", *source, *build, "shardns", "shardns-router", cwd=Path(scratch), timeout=900)
        check_serving(Path(scratch, "bin"))
    passed("both binaries serve queries after cargo install")


if __name__ == "__main__":
    main()
