"""Line searches: small state machines that see only α, φ and φ′."""

from jaxqn._line_search.backtracking import Backtracking
from jaxqn._line_search.base import Bracket, Line, LineSearch, Sample
from jaxqn._line_search.zoom import Zoom

__all__ = ["Backtracking", "Line", "LineSearch", "Sample", "Bracket", "Zoom"]
