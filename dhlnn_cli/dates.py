"""A date as messages and tables show it."""

import numpy as np


def show_date(date: np.datetime64) -> str:
    return str(date.astype("datetime64[s]")).replace("T", " ").removesuffix(" 00:00:00")
