"""Every number that the solver needs of a trial, from one pass over its vectors."""

from typing import Any, NamedTuple

from jax import Array

from jaxqn._core.arithmetic import in_norm
from jaxqn._core.reduction import sums_and_max_norms
from jaxqn._descent.state import DescentState
from jaxqn._methods import Pair


class Measures(NamedTuple):
    pair: Pair
    slope: Array  # g₊ᵀd
    grad_norm: Array  # of the projected gradient
    x_norm: Array  # max|x|


def measure(state: DescentState, trial: Any) -> Measures:
    old, feasible, search = state.point, state.feasible, state.search
    old = old._replace(g=feasible.finite_gradient(old.x, old.g))
    trial = trial._replace(g=feasible.finite_gradient(trial.x, trial.g, before=old.g))
    g, g_next = (feasible.reduced_gradient(old.x, trial.x, point.g) for point in (old, trial))
    projected = feasible.projected_gradient(trial.x, trial.g)
    (slope, *products), (grad_norm, x_norm) = sums_and_max_norms(
        (trial.g * search.d, *Pair.terms(old.x, trial.x, g, g_next)), (projected, trial.x)
    )
    pair = Pair(old.x, trial.x, g, g_next, old.f - trial.f, search.line.noise, *products)
    return Measures(pair, slope, in_norm(projected, grad_norm, state.setup.norm), x_norm)
