"""A problem from the arguments that it was released with."""

from typing import Any

from dhlnn_cli.instruments.frictions import Limits
from dhlnn_cli.problem import problem

__all__ = ["Limits", "Problem"]


class Problem(problem.Problem):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        built = "liability" not in keywords  # else `dataclasses.replace` gives the fields
        super().__init__(**vars(self.of(*arguments, **keywords)) if built else keywords)
