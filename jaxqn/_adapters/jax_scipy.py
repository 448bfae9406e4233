"""`jax.scipy.optimize.minimize`, on jaxqn's solver: change the import and nothing else."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._api.minimize import minimize as _minimize
from jaxqn._core.status import Status
from jaxqn._inputs import method_choice
from jaxqn._line_search import Zoom
from jaxqn._methods import LBFGS, DenseMethod

_EXPERIMENTAL = "l-bfgs-experimental-do-not-rely-on-this"
_OPTIONS = {"maxiter", "norm", "gtol", "line_search_maxiter"}
_LBFGS_OPTIONS = {"maxiter", "norm", "gtol", "maxls", "maxcor", "ftol", "maxfun", "maxgrad"}


class OptimizeResults(NamedTuple):
    """The result of `jaxqn.compat.minimize`.

    `status` is 0 for success, 1 when the budget ran out, 3 when the line search failed or the
    start was not finite, and 5 when it found no end to the descent. `hess_inv` is None for a
    method that holds no matrix.
    """

    x: Array
    success: Array
    status: Array
    fun: Array
    jac: Array
    hess_inv: Array | None
    nfev: Array
    njev: Array
    nit: Array


def minimize(
    fun: Callable[..., Array],
    x0: Array,
    args: tuple = (),
    *,
    method: str,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResults:
    """Minimise `fun(x, *args)`, with the signature of `jax.scipy.optimize.minimize`.

    Args:
        method: "BFGS", or the name of any other method.
        tol: The default for `gtol`. jax.scipy ignores it.
        options: `maxiter` (200n), `gtol` (1e-5), `norm` (inf, or 2) and `line_search_maxiter`.
    """
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, as in args=(data,), not a {type(args).__name__}.")
    given = {name: value for name, value in (options or {}).items() if value is not None}
    experimental = method.lower() == _EXPERIMENTAL
    if unknown := set(given) - (known := _LBFGS_OPTIONS if experimental else _OPTIONS):
        raise TypeError(f"Unknown options {sorted(unknown)}. Choose from {sorted(known)}.")

    chosen = LBFGS(memory=given.get("maxcor", 10)) if experimental else method_choice.named(method)
    trials = given.get("line_search_maxiter", given.get("maxls"))
    result = _minimize(
        lambda x: fun(x, *args),  # as in jax.scipy: traced anew at each call, with args as given
        x0,
        method=chosen or "auto",
        line_search=trials and Zoom(c2=chosen.c2 if chosen else Zoom.c2, max_trials=trials),
        gtol=given.get("gtol", 1e-5 if tol is None else tol),
        ftol=given.get("ftol"),
        norm=given.get("norm", math.inf),
        max_iter=given.get("maxiter", 200 * jnp.size(x0)),
        max_evals=given.get("maxfun", given.get("maxgrad")),
    )
    out_of_budget = (result.status == Status.MAX_ITER.value) | (
        result.status == Status.MAX_EVALS.value
    )
    endless = result.status == Status.UNBOUNDED.value
    status = jnp.select([result.success, out_of_budget, endless], [0, 1, 5], 3)
    dense = result.state is not None and isinstance(result.state.setup.method, DenseMethod)
    hess_inv = result.hess_inv() if dense else None
    return OptimizeResults(
        result.x, result.success, status, result.fun, result.grad, hess_inv,
        result.nfev, result.nfev, result.nit,
    )  # fmt: skip
