"""Sums of money as people read them: in basis points (bp) of the first price."""

import math

BASIS_POINTS = 1e4
UNIT = "A basis point (bp) is 0.01% of the first price."


def bp(degree: int) -> str:
    """The unit of a power of money, such as a variance."""
    return "bp" + {1: "", 2: "²", 3: "³"}.get(degree, f"^{degree}")


def in_bp(value: float, error: float | None = None, degree: int = 1) -> str:
    """To two decimals, or to four where two would hide the sum or its error."""
    if math.isnan(value):
        return ""
    figures = [BASIS_POINTS**degree * x for x in (value, error) if x is not None]
    fine = 1e-4 <= max(map(abs, figures)) < 0.1 or 1e-4 <= abs(figures[-1]) < 0.01
    return " ± ".join(f"{figure:z.{4 if fine else 2}f}" for figure in figures)
