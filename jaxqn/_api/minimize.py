"""`minimize`, whose signature holds the default options."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxqn._api.eager import solve
from jaxqn._api.launch import Job
from jaxqn._api.result import Result
from jaxqn._core.layout import PyTree
from jaxqn._implicit.options import Implicit
from jaxqn._inputs import slips
from jaxqn._inputs.constraints import listed
from jaxqn._inputs.equations import read_kind
from jaxqn._inputs.function import check_function
from jaxqn._inputs.options import Options, Reporting
from jaxqn._inputs.structure import with_structure
from jaxqn._inputs.variables import read_variables
from jaxqn._line_search import LineSearch
from jaxqn._methods import Method
from jaxqn._runtime.callback import Iterate
from jaxqn._runtime.settings import own_settings


@slips.with_hints
@own_settings
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    line_search: LineSearch | None = None,
    bounds: Any = None,
    constraints: Any = (),
    fixed: Any = None,
    l1: Any = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    norm: float = math.inf,
    max_iter: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    max_step: Any = None,
    check: bool = True,
    has_aux: bool = False,
    has_grad: bool = False,
    hess_inv0: PyTree = None,
    covariance: bool = False,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    implicit: Implicit | None = None,
) -> Result:
    """Minimise a smooth function. Works eagerly, and under jit, vmap and differentiation.

        >>> result = jaxqn.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2))
        >>> print(jnp.allclose(result.x, 3), result.success)
        True True

    Outside `jax.jit` the solver runs on NumPy. Each call traces `fun`, and compiles it only if it
    computes something new. New values in `args`, or in the arrays that `fun` captures, need no
    compiling. A function that JAX cannot trace gets differences, in float64.

    Args:
        fun: `fun(x, *args)`, returning a real scalar.
        x0: The start: any pytree of real or complex arrays. Integers become floats. Leaves
            that are no numbers, such as functions, strings, bools and PRNG keys, pass through.
        args: Further arguments of `fun`; anything but a tuple is one argument. Arrays and
            numbers are traced. Other leaves, such as strings, bools and enums, are static.
        method: A name in any letter case, or an object such as `LBFGS(memory=20)`.
            "auto" chooses by size.
        line_search: `Zoom(...)` or `Backtracking(...)`. None is the method's own choice.
        bounds: `(lower, upper)`, each a scalar or a pytree like x0. None or inf is open, and so
            is a key that a dict leaves out.
        constraints: A `Constraint` or a list of them, or SciPy's dicts, `LinearConstraint` and
            `NonlinearConstraint`. "auto" then chooses by size and sparsity among SQP, an
            augmented Lagrangian and "interior-point", which may be named too. Any other `method`,
            or a `line_search`, is that of an augmented Lagrangian.
        fixed: Bools, in a pytree like x0 or a prefix of it, for what keeps its value from x0.
            An array of bools fixes single entries.
        l1: Adds Σ l1·|x| to f and to `result.fun`, and makes zeros exact. It is a scalar or a
            pytree like x0, and 0 for a key that a dict leaves out. It may be traced.
        gtol: Stop when the norm of the (projected) gradient is at most this. None solves as far
            as the dtype allows, whatever the units of f.
        ftol: Also stop when a step lowers f by at most `ftol·|f|`.
        xtol: Also stop when a step changes no component by more than about `xtol·|x|`.
        norm: The norm for `gtol`: `math.inf`, 2, or any order of `jnp.linalg.norm`.
        max_iter: The most iterations. None is 10,000, or 3,000 for the interior-point method and
            500,000 for an augmented Lagrangian, unless `max_evals` is given.
        max_evals: The most evaluations. Budgets, tolerances and bounds may be traced.
        max_step: The most by which an iteration moves each variable: a scalar or a pytree like x0.
            `fun` is never called further than that from the last accepted point.
        check: False leaves out the check of the curvature, which is quicker to compile and to
            run. A stall then ends the solve, and a saddle or a poorly scaled problem may succeed.
        has_aux: `fun` returns `(value, aux)`.
        has_grad: `fun` returns its own gradient as `jax.value_and_grad` would:
            `(value, gradient)`, or `((value, aux), gradient)`.
        hess_inv0: A positive-definite first inverse Hessian: a scalar, a diagonal or a matrix.
        covariance: Give `result.covariance` and `result.stderr`, from the inverse of the true
            Hessian. That is right if `fun` is a negative log-likelihood.
        history: Record the value, gradient norm and step of each iteration. An int sets the
            number of entries; True takes it from `max_iter`.
        progress: Show a live progress bar. This calls the host at each evaluation.
        callback: `callback(now)` runs after each iteration, under jit too. `now` has `x`, `fun`,
            `grad`, `nit` and `nfev`. A true return ends the solve, with the status STOPPED.
        implicit: An `Implicit(...)`, to change how derivatives of the result are computed.

    Returns:
        A `Result`. A solve that fails raises nothing: check `result.success`.
    """
    check_function(fun, x0)
    x0, constraints = read_variables(x0, fixed), listed(constraints)
    options = Options.read(
        x0, method=method, line_search=line_search, bounds=bounds, gtol=gtol, ftol=ftol,
        xtol=xtol, norm=norm, max_iter=max_iter, max_evals=max_evals, has_aux=has_aux,
        has_grad=has_grad, hess_inv0=hess_inv0, fixed=fixed, check=check, max_step=max_step,
        constraints=constraints, l1=l1,
    )  # fmt: skip
    reporting = Reporting.read(history, progress, implicit, max_iter, covariance)
    options = with_structure(options, fun, args, x0, constraints)
    job = Job.of(fun, constraints, args, reporting, callback, options.loss)
    return solve(job, x0, options)._with(constraints)


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(minimize).parameters.items()
    if name != "x0" and name in inspect.signature(Options.read).parameters
}


def read_options(x0: PyTree, given: dict[str, Any]) -> Options:
    """The options of a call that takes those of `minimize`, with its defaults."""
    kind, given = read_kind(given) if given.get("solver") else (None, given)
    slips.check_keywords(given, [*_DEFAULTS, "loss", "solver"])
    known = {name: value for name, value in given.items() if name != "solver"}
    return Options.read(x0, **_DEFAULTS | known, equations=kind)
