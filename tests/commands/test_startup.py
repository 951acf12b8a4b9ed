"""What a command loads, and how its process ends."""

import re
from pathlib import Path

import pytest

from tests.support import SMALLEST
from tests.support.commands import start

pytestmark = pytest.mark.slow
LISTING = """
import atexit, sys
atexit.register(lambda: open("modules", "w").write(" ".join(sys.modules)))
"""


@pytest.mark.parametrize("command", ["train", "sweep"])
def test_a_simulated_run_loads_no_reader_and_nothing_of_the_desk(command):
    Path("listing.py").write_text(LISTING + "import dhlnn_cli.api\n")
    process = start(command, *SMALLEST, "market=heston", "cost=0.002", "plugins=listing.py")
    assert (process.communicate(), process.returncode)[1] == 0
    loaded = set(re.findall(r"\bdhlnn_cli\.(\w+)", Path("modules").read_text()))
    assert "training" in loaded
    assert not loaded & {"data", "desk", "fitting"}


def test_a_single_run_leaves_matplotlib_to_its_drawer():
    code = "import dhlnn_cli.commands.launching.single\nprint('matplotlib' in sys.modules)"
    Path("listing.py").write_text(LISTING + code)
    assert start("train", *SMALLEST, "plugins=listing.py").communicate()[0].startswith("False")


def test_a_file_that_a_user_left_open_is_still_written():
    Path("mine.py").write_text("import sys\nsys.log = open('log', 'w')\nsys.log.write('kept')\n")
    assert "Files are in" in start("train", *SMALLEST, "plugins=mine.py").communicate()[0]
    assert Path("log").read_text() == "kept"
