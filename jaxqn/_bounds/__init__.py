"""Where x may lie."""

from jaxqn._bounds.box import Box
from jaxqn._bounds.l1 import L1, SplitL1
from jaxqn._bounds.unconstrained import Unconstrained

FeasibleSet = Box | Unconstrained

__all__ = ["L1", "Box", "SplitL1", "Unconstrained", "FeasibleSet"]
