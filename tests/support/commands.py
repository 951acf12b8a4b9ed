"""`dhlnn` as a process of its own."""

import signal
import subprocess
import sys
import time
from pathlib import Path

LONG_SWEEP = (
    *("sweep", "method=dhlnn,dhntb", "cost=0.002", "train.epochs=60", "train.paths=1000"),
    *("eval.paths=2000", "eval.epochs=[2,60]", "train.checkpoint_seconds=0"),
)


def start(*arguments, python=(), **options):
    return subprocess.Popen(
        [sys.executable, *python, "-m", "dhlnn_cli", *arguments],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_for(process, pattern, text=""):
    deadline = time.monotonic() + 120
    while not any(text.encode() in file.read_bytes() for file in Path().glob(pattern)):
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)
