"""How a solve ended, and what to try next."""

import enum
from typing import Any

import jax


class Status(enum.IntEnum):
    """Why a solve stopped. A result holds the integer, which compares equal to these.

    CONVERGED and PRECISION_LIMIT are successes. The others are RUNNING, MAX_ITER, MAX_EVALS,
    LINE_SEARCH_FAILED, NON_FINITE, UNBOUNDED, INVALID_BOUNDS, METHOD_STOPPED, STOPPED,
    DIVERGED, INFEASIBLE, NO_ROOT and INVALID_JACOBIAN.
    """

    RUNNING = -1
    CONVERGED = 0
    PRECISION_LIMIT = 1
    MAX_ITER = 2
    MAX_EVALS = 3
    LINE_SEARCH_FAILED = 4
    NON_FINITE = 5
    UNBOUNDED = 6
    INVALID_BOUNDS = 7
    METHOD_STOPPED = 8
    STOPPED = 9
    DIVERGED = 10
    INFEASIBLE = 11
    NO_ROOT = 12
    INVALID_JACOBIAN = 13

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


def succeeded(status: Any) -> jax.Array:
    return (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)


_MESSAGES = {
    Status.RUNNING: "Not finished yet. Call jaxqn.step again, or jaxqn.resume.",
    Status.CONVERGED: "x meets your tolerance, or with none, is a local minimum to rounding.",
    Status.PRECISION_LIMIT: "x is a local minimum to rounding. No step can get nearer your gtol.",
    Status.MAX_ITER: "The iteration budget ran out. Raise max_iter, or go on with jaxqn.resume.",
    Status.MAX_EVALS: "The evaluation budget ran out. Raise max_evals, or go on with jaxqn.resume.",
    Status.LINE_SEARCH_FAILED: (
        "The gradient promised a decrease that the function did not deliver. Check the gradient "
        "with jax.test_util.check_grads, and look for a kink, noise or NaN near x. If the kink is "
        "a penalty on abs(x), take it out of the function and pass it as l1=."
    ),
    Status.NON_FINITE: (
        "x0, or the function or its gradient there, is NaN or inf. Start elsewhere, or find the "
        "cause with jax_debug_nans. In float32, residuals above 1e31 count as inf."
    ),
    Status.UNBOUNDED: (
        "x ran off while the function kept falling, so it seems to have no minimum that way. "
        "Check its sign, or add bounds."
    ),
    Status.INVALID_BOUNDS: (
        "A lower bound is above its upper bound, or is NaN. Correct the bounds, the limits of "
        "the constraints, or a negative l1."
    ),
    Status.METHOD_STOPPED: (
        "The method's own stopping rule ended the run short of a minimum. Turn that rule off, "
        "as in SQNEvIv(step_6=False)."
    ),
    Status.STOPPED: "Your callback stopped the solve. You can go on with jaxqn.resume.",
    Status.DIVERGED: (
        "x ran off while the function levelled out, so its lowest value that way is never "
        "reached. Start nearer the answer, or add bounds or a penalty."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot be met near x, which has the least violation found. Look for a "
        "contradiction among them and the bounds, or start elsewhere."
    ),
    Status.NO_ROOT: (
        "No step lowers the residuals, but they are not 0. There may be no root: look at the "
        "equations and the bounds, or start elsewhere. If fun is noisy, give a tol."
    ),
    Status.INVALID_JACOBIAN: (
        "A product with the Jacobian contradicts your jac, or has an entry that the sparsity "
        "lacks. Correct that, or leave it out. If the function's indices have changed, solve anew."
    ),
}
