"""Armijo backtracking."""

import dataclasses

from jax import Array

from jaxqn._core.engine import xp
from jaxqn._line_search.base import Bracket, Line, LineSearch, Sample, finite_sample
from jaxqn._line_search.interpolation import minimiser


@dataclasses.dataclass(frozen=True, kw_only=True)
class Backtracking(LineSearch):
    """Shorten the step until φ(α) ≤ φ(0) + c1·α·φ′(0).

    Each cut is by interpolation, to between a tenth and a half. The step never grows and the
    curvature along it may be negative, so `Zoom` suits quasi-Newton methods better.

    Args:
        c1: The share of the predicted decrease that a step must deliver.
        max_trials: The most trials before the search fails.
    """

    def accepts(self, line: Line, bracket: Bracket, trial: Sample) -> Array:
        # A wrong gradient passes the approximate Armijo test once the step is tiny. So also ask
        # that f has fallen, or φ′(α) ≥ 0.9·φ′(0), or α is at its limit.
        real = (trial.change < 0) | (trial.slope >= 0.9 * line.slope)
        return self.sufficient_decrease(line, trial) & (real | (trial.alpha >= line.max_alpha))

    def retry(self, line: Line, bracket: Bracket, trial: Sample) -> Bracket:
        cut = xp.clip(minimiser(bracket.lo, finite_sample(trial, line), line.noise), 0.1, 0.5)
        alpha = cut * trial.alpha
        trials = bracket.trials + 1
        failed = (alpha <= line.min_alpha) | (trials >= self.max_trials)
        return bracket._replace(alpha=alpha, trials=trials, failed=failed)
