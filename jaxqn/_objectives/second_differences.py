"""The Hessian of a plain scalar function, from its values alone.

Errors in a Hessian by axes swamp its weak directions. So each round measures it along the
eigenvectors of the last, with every step as long as makes the function bend by the same amount.
"""

from collections.abc import Callable

import numpy as np

# A step bends f by this many times its noise, which leaves an error of 1%. Without noise it spans
# under a thousandth of a likelihood's standard error.
_CLEAR, _LEAST_BEND = 300.0, 1e-7
# A direction with under this share of that bend, once the quartic term is removed, is flat.
_FLAT = 0.05
# Two rounds resolve a condition number of 1e8, and a third whatever rounding allows.
_ROUNDS = 3
# The tries at the length of a step, and the largest factor from one to the next.
_TRIES, _BOLDEST = 4, 30.0


def hessian(
    fun: Callable, x: np.ndarray, steps: np.ndarray, bounds: np.ndarray, noise: float
) -> np.ndarray:
    """It is 0 along flat directions, and for variables on a bound. `steps` are a first guess."""
    (lower, upper), target = bounds, max(_CLEAR * noise, _LEAST_BEND)
    free, f = (lower < x) & (x < upper), fun(x)

    def bend(v: np.ndarray) -> float:
        centre = np.clip(x, lower + abs(v), upper - abs(v))
        ends = (fun(np.clip(centre + side * v, lower, upper)) for side in (1, -1))
        return sum(ends) - 2 * (f if np.array_equal(centre, x) else fun(centre))

    def fitted(v: np.ndarray) -> np.ndarray:
        """Twice the sum of two such steps fits between the bounds."""
        inside = lambda v: v / max(1, 8 * np.max(abs(v[free]) / (upper - lower)[free]))
        for _ in range(_TRIES):
            factor = np.nan_to_num(np.sqrt(target / abs(bend(v := inside(v)))), nan=0)
            v = v * np.clip(factor, 1 / _BOLDEST, _BOLDEST)
            if 0.7 < factor < 1.4:
                break
        return inside(v)

    curvature = lambda v: (16 * bend(v) - bend(2 * v)) / 12  # Richardson's extrapolation
    A, directions = np.zeros((x.size, x.size)), np.diag(steps)[free]
    for _ in range(_ROUNDS if free.any() else 0):
        rows = np.array([*map(fitted, directions)])
        M = np.diag([*map(curvature, rows)])
        for i, j in zip(*np.tril_indices(len(M), -1), strict=True):
            M[i, j] = (curvature(rows[i] + rows[j]) - M[i, i] - M[j, j]) / 2
        if not np.all(np.isfinite(M)):
            return A + np.nan
        values, vectors = np.linalg.eigh(M)
        directions, felt = vectors.T @ rows, abs(values) > _FLAT * target
        duals = np.linalg.inv(directions[:, free])
        A[np.ix_(free, free)] = duals * np.where(felt, values, 0) @ duals.T
        if np.all(abs(values) > target / 4):
            break
    return A
