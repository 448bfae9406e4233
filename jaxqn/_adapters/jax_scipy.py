"""`jax.scipy.optimize.minimize`, on jaxqn's solver: change the import and nothing else."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._api.minimize import minimize as _minimize
from jaxqn._core.status import Status
from jaxqn._inputs import method_choice
from jaxqn._line_search import Zoom
from jaxqn._methods import LBFGS, Pair
from jaxqn._runtime.settings import own_settings

_EXPERIMENTAL = "l-bfgs-experimental-do-not-rely-on-this"
_OPTIONS = {"maxiter", "norm", "gtol", "line_search_maxiter"}
_LBFGS_OPTIONS = {"maxiter", "norm", "gtol", "maxls", "maxcor", "ftol", "maxfun", "maxgrad"}


class OptimizeResults(NamedTuple):
    """The result of `jaxqn.compat.minimize`.

    `status` is 0 for success, 1 when the budget ran out, 3 when the line search failed or the
    start was not finite, and 5 when it found no end to the descent. With jax.scipy's L-BFGS
    method it is 1 for `maxiter`, 2 for `maxfun`, 3 for `maxgrad`, 4 for `ftol` and 5 for a failed
    line search. `hess_inv` is None for a method that holds no matrix.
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


@own_settings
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
        options: `maxiter` (200n), `gtol` (1e-5), `norm` (inf) and `line_search_maxiter`.
            jax.scipy's L-BFGS method takes its own, but has no `ftol` unless one is given.
    """
    if not isinstance(args, tuple):
        raise TypeError(f"args argument to jax.scipy.optimize.minimize must be a tuple, got {args}")
    given = {name: value for name, value in (options or {}).items() if value is not None}
    experimental = method.lower() == _EXPERIMENTAL
    if unknown := set(given) - (known := _LBFGS_OPTIONS if experimental else _OPTIONS):
        raise TypeError(f"Unknown options {sorted(unknown)}. Choose from {sorted(known)}.")

    chosen = _lbfgs(given) if experimental else method_choice.named(method)
    budgets = [given[name] for name in ("maxfun", "maxgrad") if name in given]
    trials = given.get("line_search_maxiter", given.get("maxls"))
    result = _minimize(
        lambda x: fun(x, *args),  # as in jax.scipy, args are not traced
        x0,
        method=chosen or "auto",
        line_search=trials and Zoom(c2=chosen.c2 if chosen else Zoom.c2, max_trials=trials),
        gtol=given.get("gtol", 1e-5 if tol is None else tol),
        ftol=given["ftol"] if isinstance(given.get("ftol"), jax.core.Tracer) else None,
        norm=given.get("norm", math.inf),
        max_iter=given.get("maxiter", None if budgets else 200 * jnp.size(x0)),
        max_evals=functools.reduce(jnp.minimum, budgets) if budgets else None,
    )
    codes = {Status.MAX_ITER: 1, Status.UNBOUNDED: 5, Status.DIVERGED: 5}
    if experimental:
        spent = jnp.where(result.nfev >= given.get("maxfun", math.inf), 2, 3)
        codes |= {Status.MAX_EVALS: spent, Status.METHOD_STOPPED: 4}  # type: ignore[dict-item]
    cases = [result.success, *(result.status == status.value for status in codes)]
    status = jnp.select(cases, [0, *codes.values()], 5 if experimental else 3)
    dense = result.state is not None and result.state.setup.algorithm.is_dense
    hess_inv = result.hess_inv() if dense else None
    return OptimizeResults(
        result.x, result.success, status, result.fun, result.grad, hess_inv,
        result.nfev, result.nfev, result.nit,
    )  # fmt: skip


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Impatient(LBFGS):
    """jax.scipy's `ftol` is absolute, and to stop by it is no success."""

    ftol: float

    def wants_stop(self, pair: Pair) -> Array:
        return pair.decrease < self.ftol


def _lbfgs(given: Mapping[str, Any]) -> LBFGS:
    memory, ftol = given.get("maxcor", 10), given.get("ftol")
    if ftol is None or isinstance(ftol, jax.core.Tracer):  # a method holds only plain numbers
        return LBFGS(memory=memory)
    return _Impatient(memory=memory, ftol=float(ftol))
