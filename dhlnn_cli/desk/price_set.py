"""A file or a folder with the prices of many underlyings is read once, and then asked by name."""

import shlex
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from dhlnn_cli.data.prices.histories import one_of, read_histories
from dhlnn_cli.data.prices.series import Histories, PriceFormat, Series
from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.data.tables.files import table_files
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.history import PriceFile, reading_of, series_named, with_keys
from dhlnn_cli.errors import UserError, suggestion


@dataclass(frozen=True)
class PriceSet:
    path: Path
    _read: dict[tuple[PriceFormat, bool], Histories | None] = field(default_factory=dict)

    def _histories(self, keys: PriceFormat, traded: bool) -> Histories | None:
        """There are none if a fault in some series keeps them from being read together."""
        keys = with_keys(keys, tickers=())
        if (keys, traded) not in self._read:
            self._read[keys, traded] = None
            with suppress(UserError):
                self._read[keys, traded] = read_histories(self.path, reading_of(keys, traded))
        return self._read[keys, traded]

    def series(self, keys: PriceFormat) -> list[Series]:
        histories = self._histories(keys, traded=True)
        return histories.series if histories else []

    def find(self, name: str, keys: PriceFormat) -> Series | None:
        """A lone series has its file's name, so there the column's heading counts too."""
        if (histories := self._histories(keys, traded=True)) is None:
            return None
        first, *others = histories.series
        headed = not others and series_named(name, [replace(first, name=histories.headings[0])])
        return first if headed else series_named(name, histories.series)

    def file_of(self, name: str, keys: PriceFormat) -> PriceFile:
        """A single one of `tickers` may say which series is that name's."""
        wanted = keys.tickers[0] if len(keys.tickers) == 1 else name
        if (histories := self._histories(keys, traded=True)) is None:
            return self._read_alone(wanted, keys)
        if (series := self.find(wanted, keys)) is None:
            raise UserError(
                f"{self.path} has no prices of {wanted}. Add them, or say which series is its own,"
                f" as in {shlex.quote(f'tickers=[{name}:SERIES]')}."
            )
        others = self._histories(keys, traded=False)
        adjusted = series_named(series.name, others.series) if others else None
        keys = with_keys(keys, tickers=(series.name,) * (len(histories.series) > 1))
        return PriceFile(self.path, keys, one_of(histories, series), series, adjusted or series)

    def _read_alone(self, name: str, keys: PriceFormat) -> PriceFile:
        files = table_files(self.path) if self.path.is_dir() else []
        own = [one for one in files if root_key(one.name.partition(".")[0]) == root_key(name)]
        if len(own) == 1:
            return PriceFile.read(own[0], with_keys(keys, tickers=()))
        return PriceFile.read(self.path, with_keys(keys, tickers=(name,)))

    def index_of(self, terms: HedgeKeys) -> PriceFile | None:
        if not terms.index:
            return None
        try:
            file = self.another(terms.index, terms)
        except UserError as error:
            names = [one.name for one in self.series(with_keys(terms, column=None))[:5000]]
            if not names:
                raise UserError(f"index={terms.index}: {error}") from None
            hint = suggestion(terms.index, names)[:200] if len(names) > 1 else "Add its prices."
            raise UserError(f"index={terms.index} is no series of {self.path}. {hint}") from None
        if file.whole.dates is None or not file.whole.prices[-1] > 0:
            raise UserError(f"index={terms.index} needs dates, and a last price above 0. Check it.")
        return file

    def another(self, name: str, keys: PriceFormat) -> PriceFile:
        """Return an index's or an instrument's, whatever keys have chosen the underlying's."""
        keys = with_keys(keys, tickers=(), implied_column=None)
        with suppress(UserError):
            return self.file_of(name, keys)
        return self.file_of(name, with_keys(keys, column=None))
