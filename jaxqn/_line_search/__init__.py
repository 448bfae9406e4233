"""Line searches: small state machines that see only the step, φ and φ′."""

from jaxqn._line_search.backtracking import Backtracking
from jaxqn._line_search.base import Line, LineSearch, Sample, Search
from jaxqn._line_search.zoom import Zoom

__all__ = ["Backtracking", "Line", "LineSearch", "Sample", "Search", "Zoom"]
