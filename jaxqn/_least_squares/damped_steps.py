"""The damped step z = −(JᵀJ + λI)⁻¹Jᵀe from a stored J, whose columns have a norm of about 1."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqn._core.arbitrary import arbitrary
from jaxqn._core.arithmetic import diagonal, divide, dot, epsilon, matmul, two_norm
from jaxqn._core.control import rarely
from jaxqn._core.engine import xp
from jaxqn._linalg import Map
from jaxqn._linalg.conjugate_gradients import conjugate_gradients
from jaxqn._linalg.factors import solve_triangular
from jaxqn._sparse import Coloured, Full

# A step is solved for to this share of its length, as the factor measures it.
_ACCURACY = 1e-3

# The factor leaves an iteration or two for each direction that is weaker than its ridge.
_MOST_ITERATIONS = 1000

# In ridges: J has full rank if its least curvature is above the first. Below the second it has a
# free gauge, and between them it is stiff.
_REGULAR, _SINGULAR = 4.0, 1e-4

# A Cholesky factor needs this many roundings on its diagonal.
_ROUNDINGS = 10.0


class Step(NamedTuple):
    z: Array
    gain: Array  # by the damped model
    stray: Array  # an arbitrary change of z, which moves r by about 1 along each direction
    regular: Array  # J has full rank
    converged: Array
    products: Array  # beyond the one that any step takes


class Normal(NamedTuple):
    """The linear model at a point."""

    J: Coloured | Full
    e: Array
    g: Array  # Jᵀe, from reverse mode
    used: Array  # the columns that are not 0
    push: Map  # exact products
    pull: Map
    budget: Array
    metric: Array  # the trust region is a ball in this times z


def by_sparse_factor(model: Normal) -> Callable[[Array], Step]:
    """Conjugate gradients on exact products, which the factor only preconditions.

    So κ(J) is not squared, and no step depends on the pattern being right.
    """
    J, e, g, used, push, pull, budget, metric = model
    assert isinstance(J, Coloured)
    size, ridge = two_norm(g), J.ridge
    b, sides = (
        divide(-g, size),
        [J.combination(arbitrary(e, 0)), xp.where(used, arbitrary(g, 1), 0)],
    )

    def step(damping: Array) -> Step:
        least = xp.maximum(damping * metric**2, ridge)
        M = J.normal(xp.where(used, least, xp.ones_like(g)))
        stray, weak = M(xp.stack(sides).T).T

        def weakest() -> Array:
            """The least curvature, by inverse iteration."""
            v = M(divide(weak, two_norm(weak)))
            return two_norm(push(divide(v, two_norm(v)))) ** 2

        curvature = rarely(damping == 0, weakest, xp.zeros_like(size))
        # Along a free gauge, the rounding of g over the ridge alone would be a long step.
        gauge = xp.where(curvature < _SINGULAR * ridge, ridge * epsilon(g) ** -0.25, 0)
        shift = xp.where(damping == 0, gauge, least).astype(g.dtype)
        found = conjugate_gradients(
            lambda v: pull(push(v)) + shift * v,
            b,
            lambda z, residual: residual**2 <= _ACCURACY**2 * xp.min(least) * dot(b, z),
            max_iter=xp.clip(budget, 1, _MOST_ITERATIONS),
            radius=xp.full_like(size, float(xp.finfo(g.dtype).max) ** 0.25),
            preconditioner=M,
            fall=_ACCURACY,
        )
        facts = curvature > _REGULAR * ridge, found.converged, xp.maximum(found.products - 1, 0)
        return Step(size * found.z, size * (size * found.gain), stray, *facts)

    return step


def by_dense_factor(model: Normal) -> Callable[[Array], Step]:
    """A wide J steps through the smaller JJᵀ, since (JᵀJ + λI)⁻¹Jᵀ = Jᵀ(JJᵀ + λI)⁻¹."""
    full, e, g, *_ = model
    assert isinstance(full, Full)
    J, wide, no = full.matrix, e.size < g.size, xp.bool_(False)
    A = matmul(J, J.T) if wide else matmul(J.T, J)
    ridge = _ROUNDINGS * epsilon(A) * xp.where(diagonal(A) > 0, diagonal(A), 1)

    def step(damping: Array) -> Step:
        L = xp.linalg.cholesky(A + xp.diag(damping + ridge))
        y = solve_triangular(L, solve_triangular(L, -e if wide else -g, lower=True), "T", True)
        z = matmul(y, J) if wide else y
        return Step(z, -dot(g, z) / 2, xp.zeros_like(z), no, no, xp.int32(0))

    return step
