#!/usr/bin/env python3
"""The release archive, unpacked outside the checkout, serves queries."""

import tempfile
from pathlib import Path

from lib.common import ROOT, binary, expect, passed, run
from lib.installed import check_serving


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        prebuilt = {"SHARDNS_BIN_DIR": str(binary("shardns").parent)}
        archive = Path(run(ROOT / "scripts/release", scratch, env=prebuilt).strip())
        run("sha256sum", "--check", f"{archive.name}.sha256", cwd=archive.parent)
        run("tar", "-xzf", archive, cwd=archive.parent)
        folder = archive.with_name(archive.name.removesuffix(".tar.gz"))
        for file in "LICENSE-MIT", "docs/deployment.md", "deploy/systemd/shardns-node.service", "helm/Chart.yaml":
            expect((folder / file).is_file(), f"the archive lacks {file}")
        check_serving(folder)
        passed(f"{archive.name} ({archive.stat().st_size / 1e6:.1f} MB) serves queries")


if __name__ == "__main__":
    main()
