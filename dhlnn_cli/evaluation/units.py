"""People read money in basis points (bp) of the first price, and time in days."""

import math

BASIS_POINTS = 1e4
UNIT = "A basis point (bp) is 0.01% of the first price."
SAME_LIFE = 0.02  # two files count their years a little differently
IN_A_YEAR = {"year": 1, "day": 365, "hour": 365 * 24, "minute": 365 * 1440, "second": 365 * 86_400}


def in_time(years: float, trading_seconds: float = math.nan) -> str:
    """Write a life in the largest unit of which it is at least one.

    With steps within the day it is in `trading_seconds`, since its years count the nights too.
    """
    units = list(IN_A_YEAR)
    if not math.isnan(trading_seconds):
        years, units = trading_seconds / IN_A_YEAR["second"], units[units.index("hour") :]
    unit = next((name for name in units if years * IN_A_YEAR[name] >= 0.9995), "second")
    amount = f"{years * IN_A_YEAR[unit]:.3g}"
    return f"{amount} {unit}{'s' * (amount != '1')}"


def bp(degree: int) -> str:
    """Return the unit of a power of money, such as a variance."""
    return "bp" + {1: "", 2: "²", 3: "³"}.get(degree, f"^{degree}")


def in_bp(value: float, error: float | None = None, degree: int = 1) -> str:
    """Write it to two decimals, or to four where two would hide the sum or its error."""
    if math.isnan(value):
        return ""
    figures = [
        BASIS_POINTS**degree * x for x in (value, error) if x is not None and not math.isnan(x)
    ]
    fine = 1e-4 <= max(map(abs, figures)) < 0.1 or 1e-4 <= abs(figures[-1]) < 0.01
    return " ± ".join(f"{figure:z.{4 if fine else 2}f}" for figure in figures)
