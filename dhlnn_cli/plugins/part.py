"""An own part as a cell names it. It is only data, so a record that holds one runs no code."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.errors import UserError, plugin_code
from dhlnn_cli.plugins.definition import MODULE, Definition, Kind, frozen
from dhlnn_cli.plugins.registry import definition_of


@dataclass(frozen=True)
class PluginPart:
    """`source` is the hash of the code with which the cell was planned."""

    kind: Kind
    name: str
    keys: tuple[tuple[str, Any], ...]
    source: str

    @classmethod
    def of(cls, kind: Kind, name: str, keys: Mapping[str, Any], source: str) -> "PluginPart":
        return cls(kind, name, tuple((key, frozen(value)) for key, value in keys.items()), source)

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def get(self, key: str) -> Any:
        return dict(self.keys).get(key)

    def with_key(self, key: str, value: Any) -> "PluginPart":
        return replace(self, keys=tuple({**dict(self.keys), key: value}.items()))

    @property
    def definition(self) -> Definition | None:
        return definition_of(self.kind, self.name, self.source)

    @property
    def code(self) -> Definition:
        if (definition := self.definition) is None:
            raise UserError(f"The {self} is not defined. Give its file as plugins=FILE.")
        return definition

    @property
    def states(self) -> list[str]:
        """Its function asks for these by name."""
        return [name for name in self.code.states if name not in dict(self.keys)]

    @property
    def is_module(self) -> bool:
        """Whether it is a method that learns, which a record can tell without its code."""
        return self.source.startswith(MODULE)

    @property
    def arguments(self) -> dict[str, Any]:
        return {key: value for key, value in self.keys if key not in self.code.withheld}

    def __call__(self, *arguments: Any, **states: Tensor | float) -> Any:
        """Call it on copies, which the function may change or differentiate as it likes."""
        function = self.code.function
        with torch.inference_mode(False), plugin_code(f"The {self}"):
            named = {name: _copied(one) for name, one in states.items()}
            return function(*map(_copied, arguments), **named, **self.arguments)

    def fault(self, message: str) -> UserError:
        return UserError(f"The {self} {message}")

    def array(
        self, value: Any, like: Tensor, shapes: Mapping[str, tuple[int, ...]], what: str = "values"
    ) -> Tensor:
        """Return what it gave, as a finite tensor of one of these `shapes`, which are by their
        names."""
        if not isinstance(value, Tensor | np.ndarray | np.number | float | int):
            raise self.fault(f"gives {type(value).__name__} for its {what}. Return a tensor.")
        tensor = value if isinstance(value, Tensor) else torch.tensor(np.array(value), device="cpu")
        if tuple(tensor.shape) not in shapes.values():
            name, shape = next(iter(shapes.items()))
            raise self.fault(
                f"gives {what} of the shape {list(tensor.shape)}. Return {name}, which here is"
                f" {list(shape)}."
            )
        tensor = (tensor if like.requires_grad else tensor.detach()).to(like).contiguous()
        if not tensor.isfinite().all():
            place = tensor.isfinite().logical_not().nonzero()[0]
            step = f" at step {int(place[0])}" if tensor.dim() > 1 else ""
            raise self.fault(
                f"gives {tensor[tuple(place)].item()} among its {what}{step}. Guard any division,"
                " root or logarithm, and fill the first rows of a lag."
            )
        return tensor


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value
