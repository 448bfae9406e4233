"""How a result prints."""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.messages import named
from jaxqn._core.status import Status

if TYPE_CHECKING:
    from jaxqn._api.result import Result

_MOST_ROWS, _WIDTH, _MOST_VALUES = 40, 94, 4  # about a screen
_MOST_CORRELATIONS, _LEAST_CORRELATION = 3, 0.1


def describe(result: Result) -> str:
    status = result.status
    concrete = isinstance(status, Array | np.ndarray) and not isinstance(status, jax.core.Tracer)
    if not concrete or status.dtype != np.int32:
        return f"Result(x={result.x}, fun={result.fun}, status={status})"
    return _batch(status) if status.ndim else _single(result)


def _batch(status: Array) -> str:
    counts = collections.Counter(Status(s).name for s in np.ravel(status).tolist())
    tally = ", ".join(f"{count} {name}" for name, count in counts.most_common())
    return f"Result of {status.size} solves: {tally}"


def _single(result: Result) -> str:
    name, grad = "grad", result.grad
    if result._binding is not None:  # what presses on a bound is no fault of the answer
        name = "projected grad"
        grad = jax.tree.map(lambda g, binding: jnp.where(binding, 0, g), grad, result._binding)
    largest = max(float(np.max(np.abs(np.asarray(g)), initial=0)) for g in jax.tree.leaves(grad))
    measure = f"max|{name}| = {largest:.2g}"
    if result._violations:  # the constraints hold the gradient back
        measure = f"violation = {float(result.violation):.2g}"
    summary = f"fun = {float(result.fun):.8g}, {measure}"
    if result._residuals is not None:
        summary = f"max|residual| = {float(result.fun):.2g}"
    method = f", by {result.state.setup.stepper.name(result.state)}" if result.state else ""
    verdict = "success" if result.success else "FAILURE"
    verdict = "unfinished" if result.status == Status.STOPPED.value else verdict
    return (
        f"Result: {verdict}, {Status(int(result.status)).name}\n"
        f"  {result.message}\n"
        f"  {summary}\n"
        f"{_values(result) if result._stderr is None else _table(result)}\n"
        f"{_statistics(result)}"
        f"  {result.nit} iteration{'s' * int(result.nit != 1)}, {result.nfev} evaluations{method}"
    )


def _statistics(result: Result) -> str:
    """Lines for a fit's χ², and for the strongest correlations."""
    lines, state = [], result.state
    if state and state.loss and not state.feasible.l1:
        name = "χ²" if state.loss.name == "linear" else "robust χ²"
        weight = 1.0 if state.weight is None else float(state.weight)
        chi_square = 2 * float(state.point.f) / weight**2  # `fun` may be out of range
        lines.append(f"{name} = {chi_square:.6g}")
        if result._scale and result.success and (dof := float(result._scale.dof)) >= 0:
            lines[0] += f" with {dof:.0f} degree{'s' * (dof != 1)} of freedom"
            lines[0] += f", or {chi_square / dof:.4g} for each" if dof > 1 else ""
    if result._covariance is not None and (pairs := [*_correlations(result)]):
        lines.append(f"strongest correlations: {'; '.join(pairs)}")
    return "".join(f"  {line}\n" for line in lines)


def _correlations(result: Result) -> Iterator[str]:
    covariance = np.asarray(result._covariance, float)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(covariance))
        matrix = np.triu(
            np.nan_to_num(covariance / errors / errors[:, None], posinf=0, neginf=0), 1
        )
    names, strengths = _variable_names(result), np.abs(matrix).ravel()
    for k in np.argsort(-strengths, kind="stable")[:_MOST_CORRELATIONS]:
        if strengths[k] >= _LEAST_CORRELATION:
            i, j = divmod(k, len(matrix))
            yield f"{names[i]} and {names[j]} {matrix[i, j]:+.3f}"


def _variable_names(result: Result) -> list[str]:
    """In the order of the covariance."""
    assert result.state is not None
    names = []
    for name, leaf in result.state.fixed.of_moving([*named(result)]):
        entries = [f"{name}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
        parts = (".real", ".imag") if np.iscomplexobj(leaf) else ("",)
        names += [entry + part for part in parts for entry in entries]
    return names


def _values(result: Result) -> str:
    """On one line if they fit, and otherwise on a line for each leaf."""
    with np.printoptions(precision=6, threshold=8, edgeitems=3):
        whole = " ".join(str(jax.tree.map(_Shown, result.x)).split())
    leaves = list(named(result))
    if len(whole) <= _WIDTH or jax.tree_util.all_leaves([result.x]):
        return f"  x = {whole}"
    rows = [(name, str(leaf.shape or ""), _first(leaf)) for name, leaf in leaves[:_MOST_ROWS]]
    name, shape = (max(len(row[k]) for row in rows) for k in range(2))
    lines = [f"  {a:<{name}}  {b:<{shape}}  {c}" for a, b, c in rows]
    if more := len(leaves) - len(rows):
        lines.append(f"  and {more:,} more leaves")
    return "\n".join(lines)


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _first(leaf: Array) -> str:
    if _is_key(leaf):
        return "a PRNG key"
    shown = " ".join(f"{value:.6g}" for value in np.ravel(leaf)[:_MOST_VALUES].tolist())
    return f"{shown} ..." if leaf.size > _MOST_VALUES else shown


def _table(result: Result) -> str:
    """Each parameter by name, with its value, its error, and why it may have none."""
    rows = [("parameter", "value", "error", ""), *itertools.islice(_rows(result), _MOST_ROWS)]
    name, value, error = (max(len(row[k]) for row in rows) for k in range(3))
    lines = [f"  {a:<{name}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in rows]
    if more := sum(map(np.size, jax.tree.leaves(result._stderr))) - len(rows) + 1:
        lines.append(f"  and {more:,} more")
    return "\n".join(lines)


def _rows(result: Result) -> Iterator[tuple[str, str, str, str]]:
    assert result.state is not None
    layout, fixed = result.state.setup.layout, result.state.fixed
    moves = fixed.pad(layout.unflatten(jnp.ones_like(result.state.point.x)))
    exact = result._scale and result._scale.dof == 0 and not result._scale.absolute
    columns = map(jax.tree.leaves, (result._stderr, moves))
    for (name, leaf), *others in zip(named(result), *columns, strict=True):
        if _is_key(leaf):
            yield from [(name, "a PRNG key", "", "fixed")] * leaf.size
            continue
        values, errors, moving = map(np.asarray, (leaf, *others))
        for index in np.ndindex(values.shape):
            value, error, flag = values[index].item(), errors[index].item(), ""
            if not moving[index]:
                flag = "fixed"
            elif np.isinf(error):
                flag = "no degree of freedom is left" if exact else "not determined by the data"
            elif error == 0 and result._violations and result.state.point.f != 0:
                flag = "held by a bound or a constraint"
            elif error == 0 and result.active is not None and result.state.point.f != 0:
                flag = "at a bound"
            shown = "" if flag and error == 0 else f"{error:.3g}"
            yield f"{name}{list(index) or ''}", f"{value:.7g}", shown, flag


@dataclasses.dataclass
class _Shown:
    """An array that prints as its numbers alone, inside a container too."""

    array: Array

    def __repr__(self) -> str:
        return str(self.array if _is_key(self.array) else np.asarray(self.array))
