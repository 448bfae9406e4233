"""`resume`."""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxqn._api import eager
from jaxqn._api.launch import Job
from jaxqn._api.result import Result
from jaxqn._core import static
from jaxqn._core.engine import engine_of, xp
from jaxqn._core.fixed import Fixed
from jaxqn._core.layout import PyTree
from jaxqn._core.numpy_like import is_key
from jaxqn._core.precision import x64
from jaxqn._implicit.options import Implicit
from jaxqn._inputs import slips
from jaxqn._inputs.constraints import listed
from jaxqn._inputs.function import check_function
from jaxqn._inputs.jacobian import paired
from jaxqn._inputs.options import Reporting, read_criteria
from jaxqn._runtime.callback import Iterate
from jaxqn._runtime.settings import own_settings
from jaxqn._solver.origin import moved
from jaxqn._solver.state import QNState


@slips.with_hints
@own_settings
def resume(
    fun: Callable[..., Any],
    state: QNState,
    args: Any = (),
    *,
    x0: PyTree = None,
    constraints: Any = (),
    jac: Callable[..., Any] | None = None,
    warm_start: bool = False,
    tol: ArrayLike | None = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    covariance: bool | str = False,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    implicit: Implicit | None = None,
) -> Result:
    """Go on from `result.state`, or from a state of `init` and `step`.

    A solve that its budget or its callback ended takes the same iterates as an unbroken run. One
    evaluation, which `nfev` leaves out, first checks that `fun` and `args` give the same value and
    gradient. If not, or with `warm_start=True`, or if the solve ended for another reason, it
    begins anew from its point and keeps only its inverse Hessian. `x0` gives it another point to
    begin from, such as a plan that has been shifted by a step, and new values for what is fixed.

    The method, the bounds, what is fixed and any tolerance not given here stay as they were.
    `max_iter` and `max_evals` count from now, and `nit` and `nfev` from the very start. After
    `least_squares`, `fun` is the function that returns the residuals. Pass any `constraints`
    again; their limits may have changed, and the multipliers are kept. `tol` is that of
    `root` and `fixed_point`. Pass any `jac` again too, or the solve does without.
    """
    check_function(fun, state)
    check_state(state, constraints := listed(constraints))
    if state.setup.returns.is_system:
        gtol = gtol if tol is None else tol
    elif tol is not None:
        slips.check_keywords(["tol"], ())
    criteria = read_criteria(gtol, ftol, xtol, max_iter, max_evals)
    reporting = Reporting.read(history, progress, implicit, max_iter, covariance)
    if state.loss and covariance:
        state = replace(state, loss=replace(state.loss, absolute=covariance == "absolute"))
    state = with_jac(state if x0 is None else _moved(state, x0), jac is not None)
    job = Job.of(paired(fun, jac), constraints, args, reporting, callback, state.loss)
    return eager.resume(job, state, criteria, bool(warm_start) or x0 is not None)._with(constraints)


def _moved(state: QNState, x0: PyTree) -> QNState:
    old, fixed = state.x, state.fixed
    if (shapes := jax.tree.map(np.shape, x0)) != jax.tree.map(np.shape, old):
        raise ValueError(
            f"x0 must have the structure and shapes of state.x, {jax.tree.map(np.shape, old)}, "
            f"but has {shapes}."
        )
    is_plain = state.noise is not None  # and so in float64, whatever JAX's setting
    with engine_of(state.point.x) if is_plain else contextlib.nullcontext(), x64(is_plain or None):
        x0, old = (static.hide_like(tree, state.structure) for tree in (x0, old))
        cast = lambda new, like: like if is_key(like) else xp.asarray(new).astype(like.dtype)
        x0 = jax.tree.map(cast, x0, old)
        if isinstance(fixed, Fixed):
            leaves = jax.tree.leaves(x0)
            fixed = replace(fixed, values={i: leaves[i] for i in fixed.values})
        variables = {i: jax.tree.leaves(x0)[i] for i in fixed.moving} if fixed else x0
        return moved(replace(state, fixed=fixed), state.setup.layout.flatten(variables))


def with_jac(state: QNState, given: bool) -> QNState:
    """A state holds no function, so whether there is a `jac` is up to each call."""
    returns = state.setup.returns
    if given and (returns.kind not in ("residuals", "root") or returns.structure):
        raise ValueError("This solve did not begin with a jac, and can use none. Leave it out.")
    setup = dataclasses.replace(state.setup, returns=returns._replace(has_jac=given))
    return state if given == returns.has_jac else replace(state, setup=setup)


def check_state(state: object, constraints: list) -> None:
    if not isinstance(state, QNState):
        raise TypeError(
            f"state must be the QNState of result.state or jaxqn.init, not {type(state)}."
        )
    count = len(state.setup.rows.treedef.children()) if state.setup.rows else 0
    if (given := len(constraints)) != count:
        raise ValueError(
            f"The state is of a solve with {count} constraints, but this call has {given}. A state "
            "holds no functions, so pass the same constraints= again."
        )
