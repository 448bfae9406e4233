"""`root` and `fixed_point`."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxqn._api import eager
from jaxqn._api.launch import Job
from jaxqn._api.minimize import read_options
from jaxqn._api.result import Result
from jaxqn._core.layout import PyTree
from jaxqn._implicit.options import Implicit
from jaxqn._inputs import slips
from jaxqn._inputs.function import check_function
from jaxqn._inputs.jacobian import paired
from jaxqn._inputs.options import Reporting
from jaxqn._inputs.structure import with_structure
from jaxqn._inputs.variables import read_variables
from jaxqn._runtime.callback import Iterate
from jaxqn._runtime.settings import own_settings


@slips.with_hints
@own_settings
def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    tol: ArrayLike | None = None,
    method: str = "auto",
    jac: Callable[..., Any] | None = None,
    sparsity: Any = None,
    bounds: Any = None,
    max_iter: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    max_step: Any = None,
    has_aux: bool = False,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    implicit: Implicit | None = None,
) -> Result:
    """Solve the equations fun(x) = 0. Works eagerly, and under jit, vmap and differentiation.

        >>> result = jaxqn.root(lambda x: x**3 - 2, 1.0)
        >>> print(f"{result.x:.5f}", result.success)
        1.25992 True

    The options that are not listed below are those of `minimize`.

    Args:
        fun: `fun(x, *args)`, returning one residual for each variable: a pytree like x, or any
            other with as many entries.
        tol: Stop when no residual is larger than this. None solves each equation to rounding,
            whatever its units.
        method: "newton" forms the Jacobian, and "krylov" takes only products with it. "auto" is
            the first up to 1,000 variables, and at any size if the Jacobian is sparse.
        jac, sparsity: As for `least_squares`.

    Returns:
        A `Result`. Its `residuals` are as `fun` returns them, its `grad` holds them laid out like
        x, and its `fun` is the largest in size. Where no step leads to a root, it is NO_ROOT.
    """
    return _solve(
        root, fun, x0, args, history, progress, callback, implicit, sparsity, jac, tol=tol,
        method=method, bounds=bounds, max_iter=max_iter, max_evals=max_evals, max_step=max_step,
        has_aux=has_aux,
    )  # fmt: skip


@slips.with_hints
@own_settings
def fixed_point(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    tol: ArrayLike | None = None,
    method: str = "auto",
    sparsity: Any = None,
    bounds: Any = None,
    max_iter: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    max_step: Any = None,
    has_aux: bool = False,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    implicit: Implicit | None = None,
) -> Result:
    """Solve fun(x) = x, where `fun` returns a pytree like x.

        >>> print(f"{jaxqn.fixed_point(jnp.cos, 1.0).x:.5f}")
        0.73909

    It iterates x ← fun(x) for as long as that converges quickly. Then it goes on as `root` does
    with the residuals fun(x) − x, and it takes the same options. Here "auto" forms a dense
    Jacobian only up to 64 variables. A `sparsity` is that of `fun` itself.
    """
    return _solve(
        fixed_point, fun, x0, args, history, progress, callback, implicit, sparsity, None, tol=tol,
        method=method, bounds=bounds, max_iter=max_iter, max_evals=max_evals, max_step=max_step,
        has_aux=has_aux,
    )  # fmt: skip


def _solve(
    solver: Callable,
    fun: Callable,
    x0: PyTree,
    args: Any,
    history: bool | int,
    progress: bool,
    callback: Callable | None,
    implicit: Implicit | None,
    sparsity: Any,
    jac: Callable | None,
    **given: Any,
) -> Result:
    check_function(fun, x0)
    x0 = read_variables(x0, None)
    options = read_options(x0, given | {"solver": solver})
    reporting = Reporting.read(history, progress, implicit, given["max_iter"], False)
    options = with_structure(options, fun, args, x0, (), sparsity, jac)
    return eager.solve(Job(paired(fun, jac), args, reporting, callback, None), x0, options)
