"""How a result prints."""

from __future__ import annotations

import collections
import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core.status import Status

if TYPE_CHECKING:
    from jaxqn._api.result import Result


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
    with np.printoptions(precision=6, threshold=8, edgeitems=3):
        x = " ".join(str(jax.tree.map(_Shown, result.x)).split())
    name, grad = "grad", result.grad
    if result._binding is not None:  # what presses on a bound is no fault of the answer
        name = "projected grad"
        grad = jax.tree.map(lambda g, binding: jnp.where(binding, 0, g), grad, result._binding)
    largest = max(float(jnp.max(jnp.abs(g), initial=0)) for g in jax.tree.leaves(grad))
    verdict = "success" if result.success else "FAILURE"
    return (
        f"Result: {verdict}, {Status(int(result.status)).name}\n"
        f"  {result.message}\n"
        f"  fun = {float(result.fun):.8g}, max|{name}| = {largest:.2g}\n"
        f"  x = {x if len(x) <= 200 else x[:197] + '...'}\n"
        f"  {result.nit} iterations, {result.nfev} evaluations"
    )


@dataclasses.dataclass
class _Shown:
    """An array that prints as its numbers alone, inside a container too."""

    array: Array

    def __repr__(self) -> str:
        return str(self.array)
