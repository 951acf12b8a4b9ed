"""The released names of the modules that a user's own rule imports."""

import sys

from dhlnn_cli.policies import policy, rules
from dhlnn_cli.problem import account, problem

__all__ = ["account", "policy", "problem", "rules"]

sys.modules.update({f"{__name__}.{name}": globals()[name] for name in __all__})
