"""A replay takes the keys of `dhlnn hedge`, with its first and its last day."""

from dataclasses import dataclass
from typing import Any

from dhlnn_cli.desk.settings import Settings
from dhlnn_cli.errors import UserError

UNSERVED = {
    "price": "each day has its own close. Remove it",
    "index_cost": "a replay trades each underlying alone. Remove it",
}


@dataclass(frozen=True)
class ReplayKeys:
    settings: Settings
    start: str | None
    end: str | None

    @staticmethod
    def of(*layers: dict[str, Any]) -> "ReplayKeys":
        days: dict[str, Any] = {}
        for layer in layers:
            days |= {key: layer.pop(key) for key in ("start", "end") if key in layer}
        settings = Settings.of(*layers)
        for key in settings.values.keys() & UNSERVED.keys():
            raise UserError(f"{key} does not apply, since {UNSERVED[key]}.")
        if settings.values.get("method", {}).keys() - {None} or settings.values.get(
            "threshold", {}
        ).keys() - {None}:
            raise UserError("A replay adds up one method for all underlyings. Give only one.")
        start, end = (None if days.get(key) is None else str(days[key]) for key in ("start", "end"))
        return ReplayKeys(settings, start, end)
