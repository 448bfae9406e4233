"""How a result prints."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn._core import static
from jaxqn._core.layout import PyTree
from jaxqn._core.naming import named
from jaxqn._core.numpy_like import is_key
from jaxqn._core.status import Status, succeeded
from jaxqn._implicit.covariance import Scale
from jaxqn._solver.algorithm import Outcome
from jaxqn._solver.state import Setup

_MOST_ROWS, _WIDTH, _MOST_VALUES = 40, 94, 4  # about a screen
_MOST_CORRELATIONS, _LEAST_CORRELATION = 3, 0.1
_AT_A_BOUND = "  For how far a variable may lie off its bound: jaxqn.profile(fun, result, only=...)"


class Shown(NamedTuple):
    """One solve, in NumPy."""

    outcome: Outcome
    setup: Setup
    message: str
    nit: int
    nfev: int
    bounded: bool
    covariance: Any
    stderr: PyTree
    scale: Scale | None


def of_batch(status: Array) -> str:
    counts = collections.Counter(Status(s).name for s in np.ravel(status).tolist())
    tally = ", ".join(f"{count} {name}" for name, count in counts.most_common())
    return f"Result of {status.size} solves: {tally}"


def of_solve(result: Shown) -> str:
    status, state, algorithm = result.outcome.status, result.outcome.state, result.setup.algorithm
    method = f", by {algorithm.name(state)}" if state else ""
    if state and state.noise is not None:
        method += "\n  JAX could not trace or differentiate a function, so it ran as plain Python"
        method += "." if result.setup.returns.has_grad else ", with differences."
    verdict = "success" if succeeded(status) else "FAILURE"
    return (
        f"Result: {'unfinished' if status == Status.STOPPED else verdict}, {status.name}\n"
        f"  {result.message}\n"
        f"  {algorithm.summary(result.outcome)}\n"
        f"{_values(result.outcome.x) if result.stderr is None else _table(result)}\n"
        f"{_statistics(result)}"
        f"  {result.nit} iteration{'s' * int(result.nit != 1)}, {result.nfev} evaluations{method}"
    )


def _statistics(result: Shown) -> str:
    """Lines for a fit's χ², and for the strongest correlations."""
    lines, state = [], result.outcome.state
    if state and state.loss and not state.feasible.l1:
        name = "χ²" if state.loss.name == "linear" else "robust χ²"
        weight = 1.0 if state.weight is None else float(state.weight)
        chi_square = 2 * float(state.point.f) / weight**2  # `fun` may be out of range
        lines.append(f"{name} = {chi_square:.6g}")
        if (
            result.scale
            and succeeded(result.outcome.status)
            and (dof := float(result.scale.dof)) >= 0
        ):
            lines[0] += f" with {dof:.0f} degree{'s' * (dof != 1)} of freedom"
            lines[0] += f", or {chi_square / dof:.4g} for each" if dof > 1 else ""
    if result.covariance is not None and (pairs := [*_correlations(result)]):
        lines.append(f"strongest correlations: {'; '.join(pairs)}")
    return "".join(f"  {line}\n" for line in lines)


def _correlations(result: Shown) -> Iterator[str]:
    covariance = np.asarray(result.covariance, float)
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


def _variable_names(result: Shown) -> list[str]:
    """In the order of the covariance."""
    names = []
    for name, leaf in result.outcome.state.fixed.of_moving([*named(result.outcome.x)]):
        entries = [f"{name}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
        parts = (".real", ".imag") if np.iscomplexobj(leaf) else ("",)
        names += [entry + part for part in parts for entry in entries]
    return names


def _values(x: PyTree) -> str:
    """On one line if they fit, and otherwise on a line for each leaf."""
    with np.printoptions(precision=6, threshold=8, edgeitems=3):
        whole = " ".join(str(static.reveal(jax.tree.map(_Bare, x))).split())
    leaves = list(named(x))
    if len(whole) <= _WIDTH or jax.tree_util.all_leaves([x]):
        return f"  x = {whole}"
    if len(leaves) > _MOST_ROWS:
        leaves.sort(key=lambda pair: pair[1].size)
    rows = [(name, str(leaf.shape or ""), _first(leaf)) for name, leaf in leaves[:_MOST_ROWS]]
    name, shape = (max(len(row[k]) for row in rows) for k in range(2))
    lines = [f"  {a:<{name}}  {b:<{shape}}  {c}" for a, b, c in rows]
    if more := len(leaves) - len(rows):
        lines.append(f"  and {more:,} more leaves")
    return "\n".join(lines)


def _first(leaf: Array) -> str:
    if is_key(leaf):
        return "a PRNG key"
    shown = " ".join(f"{value:.6g}" for value in np.ravel(leaf)[:_MOST_VALUES].tolist())
    return f"{shown} ..." if leaf.size > _MOST_VALUES else shown


def _table(result: Shown) -> str:
    """Each parameter by name, with its value, its error, and why it may have none."""
    rows = [("parameter", "value", "error", ""), *itertools.islice(_rows(result), _MOST_ROWS)]
    name, value, error = (max(len(row[k]) for row in rows) for k in range(3))
    lines = [f"  {a:<{name}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in rows]
    if more := sum(map(np.size, jax.tree.leaves(result.stderr))) - len(rows) + 1:
        lines.append(f"  and {more:,} more")
    if any("bound" in flag for *_, flag in rows):
        lines.append(_AT_A_BOUND)
    return "\n".join(lines)


def _rows(result: Shown) -> Iterator[tuple[str, str, str, str]]:
    state = result.outcome.state
    moves = state.like_x(np.ones_like(state.point.x))
    exact = result.scale and result.scale.dof == 0 and not result.scale.absolute
    columns = map(jax.tree.leaves, (result.stderr, moves))
    leaves = list(zip(named(result.outcome.x), *columns, strict=True))
    if sum(errors.size for _, errors, _ in leaves) > _MOST_ROWS:
        leaves.sort(
            key=lambda each: each[1].size
        )  # the small ones are as a rule shared by all data
    for (name, leaf), *others in leaves:
        if is_key(leaf):
            yield from [(name, "a PRNG key", "", "fixed")] * leaf.size
            continue
        values, errors, moving = map(np.asarray, (leaf, *others))
        for index in np.ndindex(values.shape):
            value, error, flag = values[index].item(), errors[index].item(), ""
            if not moving[index]:
                flag = "fixed"
            elif np.isinf(error):
                flag = "no degree of freedom is left" if exact else "not determined by the data"
            elif error == 0 and result.outcome.violations and state.point.f != 0:
                flag = "held by a bound or a constraint"
            elif error == 0 and result.bounded and state.point.f != 0:
                flag = "at a bound"
            shown = "" if flag and error == 0 else f"{error:.3g}"
            yield f"{name}{list(index) or ''}", f"{value:.7g}", shown, flag


@dataclasses.dataclass
class _Bare:
    """An array that prints as its numbers alone, inside a container too."""

    array: Array

    def __repr__(self) -> str:
        return str(self.array if is_key(self.array) else np.asarray(self.array))
