"""A pandas table as a file, so that it meets the same reader and the same checks as one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from dhlnn_cli.errors import UserError


@contextmanager
def as_file(frame: pd.DataFrame, name: str) -> Iterator[Path]:
    """An index that only numbers the rows is left out. Messages speak of `name`, not the file."""
    numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    with TemporaryDirectory() as folder:
        file = Path(folder, name)
        frame.to_csv(file, index=not numbered)
        try:
            yield file
        except UserError as error:
            raise UserError(str(error).replace(str(file), name)) from None
