"""A replay's record for scripts, and the files that keep it."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dhlnn_cli.atomic import atomic_file, make_folder
from dhlnn_cli.desk.replay import verdict
from dhlnn_cli.desk.replay.figure import draw_replay
from dhlnn_cli.desk.replay.whole import COLUMNS, Replayed
from dhlnn_cli.desk.settings import error_record
from dhlnn_cli.errors import UserError
from dhlnn_cli.reports.tables import write_csv


def record(replayed: Replayed) -> dict[str, Any]:
    """Return plain values, as JSON holds them."""
    return {
        "method": replayed.method,
        "totals": verdict.totals(replayed).to_dict("index"),
        "leads": {one.other: one.figures for one in verdict.leads(replayed)},
        "verdict": verdict.verdict(replayed),
        "errors": {name: error_record(cause) for name, cause in replayed.errors.items()},
        "notes": verdict.assumptions(replayed),
        "warnings": replayed.warnings,
    }


@dataclass(frozen=True)
class ReplayFiles:
    """`out` is a folder or a table. Only the files of an earlier replay are ever replaced."""

    out: Path

    def __post_init__(self) -> None:
        table, start = self.table, ",".join(COLUMNS[: COLUMNS.index("rest") + 1]).encode()
        ours = table.is_file() and table.read_bytes().startswith(start)
        for file in (table, self.figure):
            if file.exists() and not ours:
                raise UserError(
                    f"{file} exists and is not from an earlier replay. Choose another out."
                )

    @property
    def table(self) -> Path:
        return self.out if self.out.suffix.lower() == ".csv" else self.out / "replay.csv"

    @property
    def figure(self) -> Path:
        return self.table.with_suffix(".png")

    def write(self, replayed: Replayed) -> dict[str, str]:
        """The figure is drawn first, so that a fault in it leaves neither file."""
        with TemporaryDirectory() as folder:
            draw_replay(drawn := Path(folder, "replay.png"), replayed)
            picture = drawn.read_bytes()
        make_folder(self.table.parent)
        table = replayed.table
        with atomic_file(self.figure) as file:
            file.write(picture)
            write_csv(self.table, table.assign(date=table["date"].dt.strftime("%Y-%m-%d")))
        return {"table": str(self.table), "figure": str(self.figure)}
