"""How and when a run was started, for its `run.json`."""

import os
import re
import shlex
import subprocess
from datetime import UTC, datetime
from typing import Any

GIT_SECONDS = 10


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def invocation(command: str, arguments: list[str]) -> dict[str, Any]:
    return {
        "command": shlex.join(["dhlnn", command, *arguments]),
        "working_folder": os.getcwd(),
        "git": _git_state(),
    }


def _git_state() -> dict[str, Any] | None:
    """The working folder's commit, and whether a tracked file differs from it.

    Untracked files do not count, or a run's own results would.
    """
    command = "git --no-optional-locks status --porcelain=v2 --branch --untracked-files=no".split()
    try:
        status = subprocess.run(command, capture_output=True, check=True, timeout=GIT_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return None
    if not (commit := re.search(rb"^# branch\.oid ([0-9a-f]+)$", status.stdout, re.M)):
        return None
    changed = any(not line.startswith(b"#") for line in status.stdout.splitlines())
    return {"commit": commit[1].decode(), "dirty": changed}
