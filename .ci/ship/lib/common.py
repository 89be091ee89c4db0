"""Commands, waiting, and the checks of answers that every step makes."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[3]
PATIENCE = 60

Word = str | Path
Json = dict[str, Any]


class Failure(Exception):
    """A command failed, or an expectation was not met."""


def binary(name: str) -> Path:
    if not os.environ.get("SHARDNS_BIN_DIR"):
        raise SystemExit("SHARDNS_BIN_DIR must name the folder of the static binaries")
    return Path(os.environ["SHARDNS_BIN_DIR"]).resolve() / name


def expect(holds: object, problem: object) -> None:
    if not holds:
        raise Failure(problem)


def run(*command: Word, env: Mapping[str, str] | None = None, cwd: Path | None = None, timeout: int = 120) -> str:
    """The output of a command that succeeds. `env` is added to the environment."""
    done = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        timeout=timeout,
        check=False,
    )
    expect(done.returncode == 0, f"{command[:12]}: exit {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout


def fails(attempt: Callable[[], object], saying: str) -> None:
    try:
        attempt()
    except Exception as error:
        expect(saying in str(error), f"expected a failure that says {saying!r}, and got: {error}")
        return
    raise Failure(f"expected a failure that says {saying!r}")


def wait(what: str, holds: Callable[[], object]) -> None:
    """Waits until `holds` returns something true. Until then it may also fail."""
    deadline = time.monotonic() + PATIENCE
    while True:
        last: object
        try:
            if last := holds():
                return
        except (Failure, OSError) as error:
            last = error
        expect(time.monotonic() < deadline, f"gave up waiting for {what}: {last}")
        time.sleep(0.15)


def passed(what: str) -> None:
    print(f"ok: {what}", flush=True)


@contextmanager
def running(*command: Word, cwd: Path | None = None) -> Iterator["subprocess.Popen[bytes]"]:
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, cwd=cwd) as process:
        try:
            yield process
        finally:
            process.kill()
