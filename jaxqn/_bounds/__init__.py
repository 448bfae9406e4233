"""Where x may lie."""

from jaxqn._bounds.box import Box
from jaxqn._bounds.unconstrained import Unconstrained

FeasibleSet = Box | Unconstrained

__all__ = ["Box", "Unconstrained", "FeasibleSet"]
