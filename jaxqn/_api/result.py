"""What a solve returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
from jax import Array

from jaxqn._api import printout
from jaxqn._bounds import Box
from jaxqn._core import precision, static
from jaxqn._core.arithmetic import stop_gradient
from jaxqn._core.control import at_once
from jaxqn._core.engine import engine_of, on_numpy, to_numpy, xp
from jaxqn._core.layout import PyTree, SplitLayout
from jaxqn._core.sharding import replicated
from jaxqn._core.status import Status, succeeded
from jaxqn._implicit.covariance import Errors, Scale
from jaxqn._implicit.nan_tangents import without_derivative
from jaxqn._inputs import slips
from jaxqn._inputs.constraints import NoRows
from jaxqn._runtime import capacity
from jaxqn._solver.algorithm import Outcome
from jaxqn._solver.loop import History
from jaxqn._solver.state import QNState, replace

# The fields of a state from which its public attributes come.
_SHOWN = "point", "loss", "status", "nit", "nfev", "nskip", "nrestart"


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve, as a pytree.

    Whatever the status, `x`, `fun`, `grad` and `aux` belong to one point: the best accepted.

    Attributes:
        x, grad: With the structure and dtypes of x0. `grad` is what `jax.grad` gives, and
            with `l1` the least subgradient.
        fun, aux: The objective's outputs at x.
        success: Whether the status is CONVERGED or PRECISION_LIMIT.
        status: An integer array, which compares equal to a `Status`.
        message: What happened and what to try next. Not available under jit.
        nit, nfev: Accepted steps, and evaluations of the value and gradient.
        nskip, nrestart: How often an update was skipped, and the method begun afresh.
        active: With bounds, a pytree like x0: −1 at a lower bound, 1 at an upper one, else 0.
        multipliers: A list with a pytree for each constraint: the derivative of `fun` by the limit
            that binds, and otherwise 0.
        violation: The largest violation of a constraint, in its own units.
        residuals: Of a root, laid out as `fun` returns them. Otherwise None.
        covariance, stderr: With `covariance=True`, an n × n matrix in the order of `hess_inv()`,
            and the roots of its diagonal as a pytree like x0. Otherwise None. They are 0 for a
            variable that is fixed or at a bound, inf for one that the data do not determine, and
            NaN after a failure.
        history: With `history=True`, the arrays `fun`, `grad_norm` and `step`. Entry k is for
            iteration k; entries past `nit` are padding.
        state: The `QNState`, for `resume`.
    """

    x: PyTree
    fun: Array
    grad: PyTree
    aux: PyTree
    status: Array
    nit: Array
    nfev: Array
    nskip: Array
    nrestart: Array
    active: PyTree
    state: QNState | None
    _history: History | None
    _binding: PyTree = None  # with bounds, the variables that press on one
    _covariance: Array | None = None
    _stderr: PyTree = None
    _multipliers: list | None = None  # with constraints
    _violations: list | None = None
    _scale: Scale | None = None  # of a fit with a covariance
    _root: Array | None = None  # F with FᵀF = the covariance
    residuals: PyTree = None
    _constraints: Any = ()  # for `profile`. They are no part of the pytree.
    _structure: Any = None  # of x, if it has leaves that JAX cannot trace
    _setup: Any = None

    def tree_flatten_with_keys(self) -> tuple[list, Any]:
        """Those leaves are hidden, so that any result can pass through jit and vmap."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del fields["_constraints"]
        structure, setup = fields.pop("_structure"), fields.pop("_setup")
        if structure:
            fields["x"] = static.hide_like(self.x, structure)
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in fields.items()], (
            structure,
            setup,
        )

    @classmethod
    def tree_unflatten(cls, hidden: Any, children: Any) -> "Result":
        (structure, setup), (x, *others) = hidden, children
        return cls(
            static.reveal(x) if structure else x, *others, _structure=structure, _setup=setup
        )  # type: ignore[misc]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_constraints": ()}  # whose functions may not pickle

    def _with(self, constraints: Any) -> "Result":
        return dataclasses.replace(self, _constraints=constraints) if self._violations else self

    @classmethod
    def _of(cls, state: QNState, history: History | None, errors: Errors | None) -> "Result":
        active = binding = None
        if isinstance(box := state.feasible, Box):
            x, _, g, _ = state.point
            flags = lambda vector: jax.tree.map(lambda a: a.astype(np.int8), state.like_x(vector))
            bounded = not box.l1 or isinstance(box.l1.bounds, Box)
            binding = flags(box.binding(x, g).astype(x.dtype))
            active = flags((box.l1 or box).active(x)) if bounded else None
        covariance, stderr, scale, root = errors or (None,) * 4
        counts = state.nit, state.nfev, state.nskip, state.nrestart
        return cls(
            state.x,
            state.fun,
            state.grad,
            state.aux,
            state.status,
            *counts,
            active,
            state,
            history,
            binding,
            covariance,
            None if stderr is None else state.like_x(stderr),
            *_per_constraint(state),
            scale,
            root,
            state.setup.equations and state.setup.equations.unflatten(state.point.r),
            (),
            state.structure if static.hides_any(static.model_of(state.structure)) else None,
            state.setup,
        )

    def _on_device(self) -> "Result":
        """With JAX's arrays in all that users see."""
        state = cast(QNState, self.state)
        shown = {name: getattr(state, name) for name in _SHOWN}
        public = dataclasses.replace(self, state=None, _binding=None, _scale=None)
        public, shown = jax.device_put((public, shown))
        state = replace(state, **shown)
        return dataclasses.replace(public, state=state, _binding=self._binding, _scale=self._scale)

    @property
    def success(self) -> Array:
        return succeeded(self.status)

    @property
    def message(self) -> Any:
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "A message is not known under jit or vmap. Read it outside, or use status."
            )
        status = np.asarray(self.status)
        _, first, index = np.unique(status, return_index=True, return_inverse=True)
        host = self._on_host()
        text = lambda lane: host._message(np.unravel_index(lane, status.shape))
        texts = np.array([*map(text, first)], object)[index.ravel()]
        for lane in np.flatnonzero(~succeeded(status)):  # only a failure has anything to blame
            texts[lane] = text(lane)
        return texts.reshape(status.shape).tolist()

    def _on_host(self) -> "Result":
        state = self.state
        if state is not None:
            state = replace(state, point=state.point._replace(output=(state.point.output[0], None)))
        return to_numpy(dataclasses.replace(self, aux=None, state=state, _history=None))

    def _message(self, lane: tuple) -> str:
        outcome = jax.tree.map(lambda a: a[lane], self)._outcome()
        with on_numpy(self._setup.layout.dtype):
            return self._setup.algorithm.message(outcome)

    def _outcome(self) -> Outcome:
        x = static.hide_like(self.x, self._structure) if self._structure else self.x
        rest = self.fun, self.grad, self._binding, self._violations, self.residuals, self.state
        return Outcome(Status(int(self.status)), x, *rest)

    @property
    def multipliers(self) -> list:
        return self._multipliers or []

    @property
    def violation(self) -> Array:
        if self._setup.returns.is_system:
            return self.fun
        lanes = self.status.shape
        sizes = [a.reshape(*lanes, -1) for a in jax.tree.leaves(self._violations) if a.size]
        with engine_of(self.fun):
            if not sizes:
                return xp.zeros_like(self.fun)
            worst = xp.concatenate(sizes, -1).max(-1)
            return xp.where(self.success, worst, without_derivative(worst, self.fun))

    @property
    def history(self) -> History | None:
        return self._history and without_derivative(self._history, self.fun)

    @property
    def covariance(self) -> Array | None:
        return None if self._covariance is None else without_derivative(self._covariance, self.fun)

    @property
    def stderr(self) -> PyTree:
        return None if self._covariance is None else without_derivative(self._stderr, self.fun)

    @slips.array_method
    def hess_inv(self) -> Array:
        """The method's estimate of the inverse Hessian, as an n × n matrix.

        Variables are in the order of `jax.tree.leaves(x0)`, each leaf ravelled, without leaves that
        are fixed whole. It is a by-product of the solve and may be rough: for error bars, pass
        `covariance=True`.
        """

        def matrix(state: QNState) -> Array:
            x, layout = state.point.x, state.setup.layout
            capacity.check_matrix("hess_inv()", x, "Use hess_inv_product.", self.status.size)
            identity = xp.eye(x.size, dtype=x.dtype).reshape(x.size, *x.shape)
            rows = at_once(functools.partial(_apply, state), identity)
            rows = replicated(rows).reshape(x.size, x.size)
            if isinstance(layout, SplitLayout):
                return rows.reshape(2, x.size // 2, 2, x.size // 2).sum((0, 2))
            return rows

        return self._for_each_lane(matrix)

    def hess_inv_product(self, v: PyTree) -> PyTree:
        """`hess_inv()` times v, a pytree like x, without forming the matrix."""

        def product(state: QNState, v: PyTree) -> PyTree:
            layout = state.setup.layout
            v = layout.flatten(state.fixed.variables(static.hide_like(v, state.structure)))
            return state.like_x(_apply(state, v))

        return self._for_each_lane(product, v)

    def _for_each_lane(self, function: Callable, *inputs: PyTree) -> Any:
        if self.state is None:
            raise ValueError(
                "multistart's runs keep no inverse Hessian. Use best, or jax.vmap(minimize)."
            )
        for _ in range(self.status.ndim):
            function = jax.vmap(function)
        with precision.x64(isinstance(self.fun, np.generic) or None), engine_of(self.fun):
            return function(self.state, *inputs)

    if not TYPE_CHECKING:  # which would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            slips.no_attribute(name)

    def __repr__(self) -> str:
        status = self.status
        if (
            isinstance(status, jax.core.Tracer)
            or getattr(status, "dtype", None) != np.int32
            or not hasattr(status, "tolist")
        ):
            return f"Result(x={self.x}, fun={self.fun}, status={status})"
        if status.ndim:
            return printout.of_batch(status)
        host = self._on_host()
        errors = host._covariance, host._stderr, host._scale
        shown = printout.Shown(
            host._outcome(),
            host._setup,
            self.message,
            int(host.nit),
            int(host.nfev),
            host.active is not None,
            *errors,
        )
        with on_numpy(self._setup.layout.dtype):
            return printout.of_solve(shown)


def _per_constraint(state: QNState) -> tuple[list | None, list | None]:
    """The multipliers and the violations."""
    if not (state.duals and state.setup.rows):
        return None, None
    layout, violations = state.setup.rows, abs(state.duals.rows.excess)
    trees = lambda v: [c.own if isinstance(c, NoRows) else c for c in layout.unflatten(v)]
    return trees(state.unweighted(state.duals.multipliers)), trees(stop_gradient(violations))


def _apply(state: QNState, v: Array) -> Array:
    state, held = without_derivative(state, state.point.f), state.fixed.entries(state.setup.layout)
    weight = 1 if state.weight is None else state.weight
    product = state.setup.algorithm.inverse_hessian(state, weight * xp.where(held, 0, v))
    return weight * xp.where(held, 0, product)
