"""The keys that say what else a command writes. They are no part of any cell."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from dhlnn_cli.errors import UserError, suggestion

CHOICES = {"figures": ("png", "pdf"), "tracker": ("none", "mlflow")}
OUTPUT_KEYS = {"figures": "png", "tracker": None}
OF_THE_COMMAND = ("out", "hydra", *OUTPUT_KEYS)
"""A key that starts so has one value for all of a command's cells."""


@dataclass(frozen=True)
class Outputs:
    pdf: bool = False
    tracker: str | None = None

    @classmethod
    def of(cls, figures: Any = None, tracker: Any = None) -> "Outputs":
        for key, value in {"figures": figures, "tracker": tracker}.items():
            if value is not None and value not in CHOICES[key]:
                raise UserError(
                    f"{key}={value} is not offered. {suggestion(str(value), CHOICES[key])}"
                )
        if tracker == "mlflow" and not find_spec("mlflow"):
            raise UserError("tracker=mlflow needs MLflow. Run pip install 'dhlnn[mlflow]'.")
        return cls(figures == "pdf", None if tracker == "none" else tracker)
