"""Where x may lie."""

from jaxqn._bounds.box import Box
from jaxqn._bounds.everywhere import Everywhere

Region = Box | Everywhere

__all__ = ["Box", "Everywhere", "Region"]
