"""The options of `minimize`, checked. Their defaults are those in its signature."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxqn._core.layout import PyTree
from jaxqn._implicit.options import Implicit
from jaxqn._inputs import method_choice
from jaxqn._inputs.bounds import read_bounds, read_l1, read_max_step
from jaxqn._inputs.constraints import listed
from jaxqn._inputs.equations import Kind
from jaxqn._inputs.fixed import Mask, read_fixed
from jaxqn._inputs.variables import read_matrix
from jaxqn._line_search import LineSearch
from jaxqn._methods import Method
from jaxqn._objectives.loss import NAMES, Loss
from jaxqn._runtime import capacity
from jaxqn._solver.state import Returns, StoppingCriteria

# With `history=True`, the iterations that are recorded by default, and at most.
_RECORDED, _MOST_RECORDED = 10_000, 1_000_000

# No limit, with room to add a resumed run's count in int32.
_UNLIMITED = 2**30


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Reporting:
    """What a solve gives besides its answer."""

    history_length: int
    progress_bar: bool
    implicit: Implicit
    covariance: bool | str
    counted: float | None = None  # for `Scatter.plain`
    ignores_bounds: bool = False  # in the covariance, as SciPy does

    @classmethod
    def read(
        cls,
        history: bool | int,
        progress: bool,
        implicit: Implicit | None,
        max_iter: Any,
        covariance: bool | str,
    ) -> "Reporting":
        if not isinstance(implicit, Implicit | None):
            raise TypeError(f"implicit must be None or a jaxqn.Implicit(...), not {implicit!r}.")
        if history is True or history is np.True_:
            known = max_iter is not None and not isinstance(max_iter, jax.core.Tracer)
            history = 1 + (min(int(max_iter), _MOST_RECORDED) if known else _RECORDED)
        if not isinstance(history, int | np.integer | np.bool_) or history < 0:
            raise TypeError(f"history must be True, False or a number of entries, not {history!r}.")
        if covariance not in (False, True, "absolute", "sandwich"):
            raise ValueError(
                f'covariance must be False, True, "absolute" or "sandwich", not {covariance!r}.'
            )
        return cls(int(history), bool(progress), implicit or Implicit(), covariance)

    def check_room(self, x: jax.Array) -> None:
        """Refuses a matrix that cannot fit, before anything is compiled or solved."""
        if self.covariance:
            capacity.check_matrix("covariance", x, "Leave it out, or fix most of the variables.")
        if self.implicit.direct:
            capacity.check_matrix("Implicit(direct=True)", x, "Pass direct=False or None.")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Choices:
    method: Method | None
    line_search: LineSearch | None
    norm: float
    returns: Returns
    check: bool
    constrained: bool = False  # fun is `Joined`
    equations: Kind | None = None
    l1: bool = False
    interior: bool = False  # that method was asked for


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    choices: Choices
    criteria: StoppingCriteria
    bounds: tuple[list, list] | None
    hess_inv0: PyTree
    fixed: Mask | None
    loss: Loss | None
    max_step: list | None
    l1: list | None

    @classmethod
    def read(
        cls,
        x0: PyTree,
        *,
        method: str | Method,
        line_search: LineSearch | None,
        bounds: Any,
        gtol: ArrayLike | None,
        ftol: ArrayLike | None,
        xtol: ArrayLike | None,
        norm: float,
        max_iter: ArrayLike | None,
        max_evals: ArrayLike | None,
        has_aux: bool,
        has_grad: bool,
        hess_inv0: PyTree,
        fixed: Any,
        check: bool,
        max_step: Any,
        constraints: Any,
        l1: Any,
        loss: Loss | None = None,
        equations: Kind | None = None,
    ) -> "Options":
        method_choice.check_line_search(line_search)
        if not isinstance(norm, numbers.Real | jax.Array) or math.isnan(norm):
            raise ValueError(f"norm must be a number, such as 2 or math.inf, not {norm!r}.")
        if not isinstance(check, bool | np.bool_):
            raise TypeError(f"check must be True or False, and cannot be traced, but is {check!r}.")
        constrained = bool(listed(constraints))
        kind = "residuals" if loss else "value"
        if equations:
            kind = "fixed_point" if equations.fixed_point else "root"
        choices = Choices(
            method_choice.named(method, loss is not None, constrained),
            line_search,
            float(norm),
            Returns(kind, bool(has_aux), bool(has_grad)),
            bool(check) and not equations,
            constrained,
            equations,
            l1 is not None,
            method_choice.is_interior(method),
        )
        if choices.l1 and constrained and hess_inv0 is not None:
            raise ValueError("hess_inv0 does not apply to l1 with constraints. Leave it out.")
        criteria = read_criteria(gtol, ftol, xtol, max_iter, max_evals)
        if loss and (has_grad or hess_inv0 is not None):
            raise ValueError("has_grad and hess_inv0 do not apply to residuals. Leave them out.")
        box, mask = read_bounds(bounds, x0), read_fixed(fixed, x0)
        caps, weights = read_max_step(max_step, x0), read_l1(l1, x0)
        return cls(choices, criteria, box, read_matrix(hess_inv0, x0), mask, loss, caps, weights)


def read_loss(name: str, f_scale: Any, covariance: Any = False) -> Loss:
    if not isinstance(name, str) or name.lower().replace("-", "_") not in NAMES:
        raise ValueError(f"loss must be one of {', '.join(NAMES)}, not {name!r}.")
    traced = isinstance(f_scale, jax.core.Tracer)
    if np.ndim(f_scale) or not (traced or 0 < float(f_scale) < math.inf):
        raise ValueError(f"f_scale must be a single positive number, not {f_scale!r}.")
    return Loss(f_scale * 1.0, name.lower().replace("-", "_"), covariance == "absolute")


def read_criteria(
    gtol: Any, ftol: Any, xtol: Any, max_iter: Any, max_evals: Any
) -> StoppingCriteria:
    """With no budget at all, `max_iter` is None until the algorithm is known."""
    for name, value, least in (
        ("gtol", gtol, 0),
        ("ftol", ftol, 0),
        ("xtol", xtol, 0),
        ("max_iter", max_iter, 0),
        ("max_evals", max_evals, 1),
    ):
        if value is None:
            continue
        if np.ndim(value) or not isinstance(value, numbers.Real | jax.Array | np.ndarray):
            raise TypeError(f"{name} must be a single number or None, not {value!r}.")
        if not isinstance(value, jax.core.Tracer) and not float(value) >= least:
            raise ValueError(f"{name} must be at least {least}, or None, but is {value}.")

    def count(value: Any, default: int | None) -> Any:
        if isinstance(value, jax.core.Tracer):
            return jnp.minimum(value, _UNLIMITED)
        return default if value is None else int(min(float(value), _UNLIMITED))

    # A caller who gives only max_evals means that to be the budget.
    max_iter = count(max_iter, None if max_evals is None else _UNLIMITED)
    return StoppingCriteria(gtol, ftol, xtol, max_iter, count(max_evals, _UNLIMITED))


def read_count(name: str, count: Any) -> int | None:
    if count is not None and not (isinstance(count, numbers.Integral) and int(count) >= 1):
        raise ValueError(f"{name} must be a positive int or None, not {count!r}.")
    return None if count is None else int(count)
