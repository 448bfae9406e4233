"""The strong Wolfe line search."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import once, select
from jaxqn._line_search.base import Line, LineSearch, Sample, Search, stand_in
from jaxqn._line_search.interpolation import minimiser

# Each trial takes at least this share off the bracket, so a poor model cannot stall a search.
_MARGIN = 0.1

# How far one trial may trust the model, as a factor on the step, outwards or back. On CUTEst,
# 1000 needs 5% fewer evaluations than 10 or less: first steps are often wrong by that much.
_TRUST = 1000.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Zoom(LineSearch):
    """Bracket a step that meets the strong Wolfe conditions, and zoom in on it.

        φ(α) ≤ φ(0) + c1·α·φ′(0)   and   |φ′(α)| ≤ c2·|φ′(0)|

    Where φ is flat to rounding, φ′(α) ≤ (2·c1 − 1)·φ′(0) stands in for the first condition
    (Hager and Zhang). A NaN or inf trial is a step too long. A search that runs out of trials
    or of precision settles for its best step, if that lowered φ.

    Args:
        c1: The share of the predicted decrease that a step must deliver.
        c2: The share of the slope that may remain. Smaller is more exact.
        max_trials: The most trials before the search settles or fails.
    """

    c2: float = 0.9

    def __post_init__(self) -> None:
        if not self.c1 < self.c2 < 1:
            raise ValueError(
                f"Zoom needs c1 < c2 < 1, but c1 = {self.c1} and c2 = {self.c2}. "
                "The usual values are c1=1e-4 and c2=0.9."
            )
        super().__post_init__()

    def accepts(self, line: Line, search: Search, trial: Sample) -> Array:
        level = jnp.abs(trial.slope) <= -self.c2 * line.slope
        at_limit = (trial.step >= line.max_step) & (trial.slope < 0)
        settling = search.trials >= self.max_trials
        return self.decreased(line, trial) & (level | at_limit | settling)

    def retry(self, line: Line, search: Search, trial: Sample) -> Search:
        too_long = (
            ~self.decreased(line, trial)
            | (trial.slope >= 0)
            | (trial.rise > search.short.rise + line.noise)
        )
        too_long, trial = once((too_long, stand_in(trial, line)))
        short = select(too_long, search.short, trial)
        long = select(too_long, trial, search.long)
        bracketed = long.step > 0

        # Without a bracket, the model through the last two samples points outwards.
        a, b = select(bracketed, (short, long), (search.short, trial))
        t = minimiser(a, b, line.noise)
        # The longer a search lasts, the bolder its steps, so no scale is many trials away.
        boldness = (1 << jnp.minimum(search.trials, 30)).astype(t.dtype)
        t = jnp.where(bracketed, _inside(t, short.step == 0, boldness), _beyond(t, boldness))
        step = once(jnp.minimum(a.step + t * (b.step - a.step), line.max_step))

        trials = search.trials + 1
        too_close = bracketed & (step - short.step <= line.min_step)
        spent = too_close | (trials >= self.max_trials)
        failed = spent & ((trials > self.max_trials) | (short.rise >= -line.noise))
        # To settle is to evaluate `short` again, which spares storing its gradient.
        step = jnp.where(spent, short.step, step)
        trials = jnp.where(spent, self.max_trials, trials)
        return Search(step, short, long, trials, search.accepted, failed)


def _inside(t: Array, from_origin: Array, boldness: Array) -> Array:
    t = jnp.where(t < 1, t, 0.5)
    retreat = jnp.minimum(jnp.maximum(t, 1 / _TRUST), 2 / boldness)
    return jnp.minimum(jnp.where(from_origin, retreat, jnp.maximum(t, _MARGIN)), 1 - _MARGIN)


def _beyond(t: Array, boldness: Array) -> Array:
    growth = 4 * boldness**2
    return jnp.where(t < jnp.inf, jnp.clip(t, 2, _TRUST * growth), 1 + growth)
