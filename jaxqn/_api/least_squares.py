"""`least_squares`."""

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
from jaxqn._inputs.function import check_function
from jaxqn._inputs.jacobian import paired
from jaxqn._inputs.options import Options, Reporting, read_loss
from jaxqn._inputs.structure import with_structure
from jaxqn._inputs.variables import read_variables
from jaxqn._methods import Method
from jaxqn._runtime.callback import Iterate
from jaxqn._runtime.settings import own_settings


@slips.with_hints
@own_settings
def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    method: str | Method = "auto",
    jac: Callable[..., Any] | None = None,
    sparsity: Any = None,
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
    covariance: bool | str = False,
    history: bool | int = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    implicit: Implicit | None = None,
) -> Result:
    """Fit a model: minimise half the sum of the squares of its residuals.

        >>> t, y = jnp.arange(5.0), jnp.array([2.0, 1.3, 0.7, 0.5, 0.2])
        >>> decay = lambda p: p["a"] * jnp.exp(-p["k"] * t) - y
        >>> fit = jaxqn.least_squares(decay, {"a": 1.0, "k": 1.0}, covariance=True)
        >>> print(f"k = {fit.x['k']:.2f} ± {fit.stderr['k']:.2f}")
        k = 0.50 ± 0.03

    The options that are not listed below are those of `minimize`.

    Args:
        residuals: `residuals(x, *args)`, returning any pytree of real or complex arrays.
        loss: ρ in f = Σ C²·ρ(|rᵢ|²/C²)/2, as SciPy defines it. "linear" is ρ(z) = z. "soft_l1",
            "huber", "cauchy" and "arctan" give outliers less weight.
        f_scale: C, the size of residual at which a robust loss begins to tell.
        method: "auto" is Gauss-Newton while the fit is easy, and then Levenberg-Marquardt with an
            SR1 term for the residuals' curvature. A large Jacobian J is factored if it is sparse
            or wide, and otherwise used only in products. Any method of `minimize` works on f
            alone, with no J.
        jac: `jac(x, *args)`, if that is cheaper than JAX's own. It returns what `jax.jacfwd`
            would, or one matrix with the leaves of the residuals and of x ravelled in order.
        sparsity: The pattern of that matrix, as a SciPy sparse array. None finds it from the
            traced function, and False uses none. A wrong `jac` or pattern raises an error, or
            under jit gives the status INVALID_JACOBIAN.
        covariance: True gives `result.covariance` and `result.stderr`, from s²(JᵀJ)⁻¹, where s²
            is 2f over the degrees of freedom. "absolute" leaves out s², for residuals that are
            already divided by their errors. "sandwich" is White's HC0, for residuals whose
            variances differ and are unknown.

    Returns:
        A `Result`, whose `fun` is f. Its `nfev` counts evaluations of the residuals, each with J.
        Each product with JᵀJ that an iterative solve adds counts as one too.
    """
    check_function(residuals, x0)
    x0, constraints = read_variables(x0, fixed), listed(constraints)
    options = Options.read(
        x0, method=method, line_search=None, bounds=bounds, gtol=gtol, ftol=ftol, xtol=xtol,
        norm=norm, max_iter=max_iter, max_evals=max_evals, has_aux=has_aux, has_grad=False,
        hess_inv0=None, fixed=fixed, check=check, max_step=max_step,
        constraints=constraints, l1=l1, loss=read_loss(loss, f_scale, covariance),
    )  # fmt: skip
    reporting = Reporting.read(history, progress, implicit, max_iter, covariance)
    options = with_structure(options, residuals, args, x0, constraints, sparsity, jac)
    job = Job.of(paired(residuals, jac), constraints, args, reporting, callback, options.loss)
    return solve(job, x0, options)._with(constraints)
