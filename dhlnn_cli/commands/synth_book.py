"""`dhlnn synth-book` writes a made-up order book."""

import shlex
from pathlib import Path

from dhlnn_cli.commands.composing.keywords import parse_keywords
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.data.order_books.synthetic import BookShape, write_synthetic_book
from dhlnn_cli.errors import UserError


def run(arguments: list[str]) -> int:
    if not arguments or arguments[0].startswith(("stocks=", "buckets=", "seed=", "-")):
        raise UserError("dhlnn synth-book needs a folder first, such as dhlnn synth-book book.")
    folder, shape = Path(arguments[0]).expanduser(), parse_keywords(BookShape, arguments[1:])
    with console.progress_bar("Stocks") as progress:
        rows = write_synthetic_book(folder, shape, progress)
    console.say(
        f"Wrote a synthetic book of {shape.stocks} stocks, {shape.buckets:,} buckets and {rows:,}"
        " rows. It is not market data.",
        f"Try: dhlnn train market=optiver market.path={shlex.quote(str(folder))}",
    )
    return 0
