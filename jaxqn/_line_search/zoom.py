"""The Wolfe line search."""

import dataclasses

from jax import Array

from jaxqn._core.arithmetic import select
from jaxqn._core.engine import xp
from jaxqn._line_search.base import Bracket, Line, LineSearch, Sample, finite_sample
from jaxqn._line_search.interpolation import minimiser

# Each trial takes at least this share off the bracket, so a poor model cannot stall a search.
_MARGIN = 0.1

# How far one trial may trust the model, as a factor on α, outwards or back. On CUTEst,
# 1000 needs 5% fewer evaluations than 10 or less: first steps are often wrong by that much.
_TRUST = 1000.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Zoom(LineSearch):
    """Bracket a step that meets the strong Wolfe conditions, and zoom in on it.

        φ(α) ≤ φ(0) + c1·α·φ′(0)   and   |φ′(α)| ≤ c2·|φ′(0)|

    φ(α) = f(x + αd) is the objective along the search direction d, and α is the step.
    Where φ is flat to rounding, φ′(α) ≤ (2·c1 − 1)·φ′(0) stands in for the first condition
    (Hager and Zhang). A NaN or inf trial is a step too long. A search that runs out of trials
    or of precision settles for its best step, if that lowered φ.

    Args:
        c1: The share of the predicted decrease that a step must deliver.
        c2: The share of the slope that may remain. Smaller is more exact. A `Zoom` that you
            pass does not take over the method's own `c2`.
        max_trials: The most trials before the search settles or fails.
        strong: False asks only for the weak Wolfe conditions, whose second is φ′(α) ≥ c2·φ′(0).
    """

    c2: float = 0.9
    strong: bool = True

    def __post_init__(self) -> None:
        if not self.c1 < self.c2 < 1:
            raise ValueError(
                f"Zoom needs c1 < c2 < 1, but c1 = {self.c1} and c2 = {self.c2}. "
                "The usual values are c1=1e-4 and c2=0.9."
            )
        super().__post_init__()

    def accepts(self, line: Line, bracket: Bracket, trial: Sample) -> Array:
        steepness = xp.abs(trial.slope) if self.strong else -trial.slope
        curvature_condition = steepness <= -self.c2 * line.slope
        at_limit = (trial.alpha >= line.max_alpha) & (trial.slope < 0)
        settling = bracket.trials >= self.max_trials
        return self.sufficient_decrease(line, trial) & (curvature_condition | at_limit | settling)

    def retry(self, line: Line, bracket: Bracket, trial: Sample) -> Bracket:
        too_long = (
            ~self.sufficient_decrease(line, trial)
            | (trial.slope >= 0)
            | (trial.change > bracket.lo.change + line.noise)
        )
        trial = finite_sample(trial, line)
        lo = select(too_long, bracket.lo, trial)
        hi = select(too_long, trial, bracket.hi)
        bracketed = hi.alpha > 0

        # Without a bracket, the model through the last two samples points outwards.
        a, b = select(bracketed, (lo, hi), (bracket.lo, trial))
        t = minimiser(a, b, line.noise)
        # The factors on α grow with each trial, so that any scale is reached in a few trials.
        boldness = (1 << xp.minimum(bracket.trials, 30)).astype(t.dtype)
        t = xp.where(bracketed, _inside(t, lo.alpha == 0, boldness), _beyond(t, boldness))
        alpha = xp.minimum(a.alpha + t * (b.alpha - a.alpha), line.max_alpha)

        trials = bracket.trials + 1
        too_close = bracketed & (alpha - lo.alpha <= line.min_alpha)
        spent = too_close | (trials >= self.max_trials)
        failed = spent & ((trials > self.max_trials) | (lo.change >= -line.noise))
        # To settle is to evaluate `lo` again, which spares storing its gradient.
        alpha = xp.where(spent, lo.alpha, alpha)
        trials = xp.where(spent, self.max_trials, trials)
        return Bracket(alpha, lo, hi, trials, bracket.accepted, failed)


def _inside(t: Array, from_origin: Array, boldness: Array) -> Array:
    t = xp.where(t < 1, t, 0.5)
    retreat = xp.minimum(xp.maximum(t, 1 / _TRUST), 2 / boldness)
    return xp.minimum(xp.where(from_origin, retreat, xp.maximum(t, _MARGIN)), 1 - _MARGIN)


def _beyond(t: Array, boldness: Array) -> Array:
    growth = 4 * boldness**2
    return xp.where(t < xp.inf, xp.clip(t, 2, _TRUST * growth), 1 + growth)
