"""`dhlnn replay` shows what the advice of `dhlnn hedge` would have made on a user's own book."""

import json
import sys
from functools import partial
from pathlib import Path

from dhlnn_cli.commands.hedge import errors_as_json, is_file, on_all_cores, without_plugins
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.desk.replay.keys import ReplayKeys
from dhlnn_cli.errors import UserError


def run(arguments: list[str]) -> int:
    words = without_plugins(arguments)
    if not (words and is_file(words[0])):
        raise UserError(
            "dhlnn replay needs a price file and a book or a contract; see dhlnn replay --help."
        )
    with errors_as_json(words[1:]) as layers:
        return _replay(words[0], ReplayKeys.of(*layers))


def _replay(prices: str, keys: ReplayKeys) -> int:
    """PyTorch has waited until the keys passed."""
    from dhlnn_cli.atomic import new_folder
    from dhlnn_cli.desk.replay import verdict
    from dhlnn_cli.desk.replay.files import ReplayFiles, record
    from dhlnn_cli.desk.replay.whole import replay

    terms = keys.settings.shared
    files = ReplayFiles(Path(terms.out or new_folder("replay")).expanduser())
    with readable(prices) as path:
        replayed = replay(path, keys, partial(on_all_cores, "Replaying", keys.settings))
    written = files.write(replayed)
    if terms.format == "json":
        console.warn(replayed.warnings)
        print(json.dumps(record(replayed) | written, indent=1, allow_nan=False))
    else:
        console.say(*verdict.assumptions(replayed))
        for table in verdict.tables(replayed):
            console.show(table)
        console.warn(replayed.warnings)
        console.say("", f"Each day is in {files.table}, and {files.figure.name} draws them.")
        console.say(verdict.verdict(replayed), style="bold")
    for name, cause in replayed.errors.items():
        print(f"Error: {name}: {cause}", file=sys.stderr)
    return 2 if replayed.errors else 0
