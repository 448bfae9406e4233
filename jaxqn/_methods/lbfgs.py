"""Limited-memory BFGS in compact form."""

import dataclasses
from typing import ClassVar, Literal, NamedTuple, cast

from jax import Array
from jax.typing import DTypeLike

from jaxqn._core.arithmetic import divide, matmul, row_of, stop_gradient, with_rows
from jaxqn._core.control import branch
from jaxqn._core.engine import xp
from jaxqn._core.reduction import row_combination, row_products, stored, unrolls
from jaxqn._methods.base import CubicSecant, Method, Pair
from jaxqn._methods.scaling import SCALINGS, Scaling


class LBFGSState(NamedTuple):
    """The pairs, as rows that are overwritten in turn.

    R is the upper triangle of SYᵀ, oldest pair first. Its inverse is kept in the rows' order,
    with zeros for rows not in use, so nothing is ever rolled or solved.
    """

    S: Array
    Y: Array
    R_inverse: Array
    E: Array  # the diagonal of R, over the cubic factors
    Sg: Array  # S times the gradient at the last update
    initial: Scaling
    oldest: Array
    sizes: Array | None = None  # if S and Y are rounded, what each of their rows was divided by


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(CubicSecant):
    """`"lbfgs"`: BFGS from the last few steps, for large problems.

        u = R⁻¹Sg,   r = D(g − Yᵀu),   Hg = r + SᵀR⁻ᵀ(Eu − Yr)

    H is the estimate of the inverse Hessian, and g the gradient. The rows of S are the last steps
    s, and those of Y the changes y of the gradient over them. R is the upper triangle of SYᵀ,
    E its diagonal, and D a diagonal matrix that stands for H before those steps.

    Source: Byrd, Nocedal and Schnabel, *Representations of Quasi-Newton Matrices and Their Use in
    Limited Memory Methods* (1994). The default D is from Gilbert and Lemaréchal, *Some Numerical
    Experiments with Variable-Storage Quasi-Newton Algorithms* (1989).

    Args:
        memory: How many steps to keep. Each takes two vectors.
        scaling: How D is chosen. "diagonal" learns the scale of each variable. "scalar" is the
            usual (yᵀs / yᵀy)·I. "adaptive" learns the scales faster, as
            Dᵢ ∝ √(mean sᵢ² / mean yᵢ²), and uses them only while they fit the steps better than
            a scalar. It is `"lbfgs-adaptive"`, and what "auto" takes. "identity" leaves D = I.
        cubic: Scale y to the curvature at the end of the step, as in `SSBFGS`. "auto" turns
            this on.
    """

    memory: int = 10
    scaling: Literal["diagonal", "scalar", "adaptive", "identity"] = "diagonal"

    preconditions: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory must be an int of at least 1, not {self.memory!r}. Try 10.")
        if self.scaling not in SCALINGS:
            raise ValueError(f"scaling must be one of {tuple(SCALINGS)}, not {self.scaling!r}.")

    def start(self, x: Array, H0: Array) -> LBFGSState:
        if H0.ndim > x.ndim:
            raise ValueError(
                'lbfgs cannot hold a dense hess_inv0. Pass its diagonal, or use "bfgs".'
            )
        if H0.ndim and self.scaling in ("scalar", "identity"):
            raise ValueError('A diagonal hess_inv0 needs LBFGS(scaling="diagonal").')
        m = self.memory
        rows = xp.broadcast_to(xp.zeros_like(x), (m, *x.shape))
        R_inverse, E = xp.zeros((m, m), x.dtype), xp.zeros(m, x.dtype)
        return LBFGSState(
            rows, rows, R_inverse, E, E, SCALINGS[self.scaling].of(H0, x), xp.int32(0)
        )

    def restart(self, memory: LBFGSState, diagonal: Array) -> LBFGSState:
        return memory._replace(
            R_inverse=xp.zeros_like(memory.R_inverse),
            initial=memory.initial.of(diagonal, diagonal),
        )

    def update(self, memory: LBFGSState, pair: Pair) -> LBFGSState:
        (S, Y, R_inverse, E, _, initial, oldest, sizes), s, y = self._with_pair(memory, pair)
        Sy, Sg = (_sized(sizes, 0, p) for p in row_products(S, y, pair.g_next))

        # The inverse of a trailing block of R is the trailing block of R⁻¹, so the oldest
        # pair leaves by zeroing. The newest adds a column.
        new = xp.arange(self.memory, dtype=oldest.dtype) == oldest
        kept = xp.where(new[:, None] | new[None, :], 0, R_inverse)
        column = divide(xp.where(new, 1, -matmul(kept, Sy)), pair.sy)
        R_inverse = xp.where(new[None, :], column[:, None], kept)

        # A factor on y cancels everywhere but in E and in the size of D.
        E_new = pair.sy / self.secant_factor(pair)
        E, initial = xp.where(new, E_new, E), initial.updated(s, y, E_new, pair)
        return LBFGSState(S, Y, R_inverse, E, Sg, initial, (oldest + 1) % self.memory, sizes)

    def apply(self, memory: LBFGSState, v: Array) -> Array:
        return _product(memory, v, _with_steps(memory, v))

    def direction_after(self, memory: LBFGSState, g: Array, updated: Array) -> Array:
        Sg = branch(updated, lambda: memory.Sg, lambda: _with_steps(memory, g))
        return -_product(memory, g, Sg)

    def _with_pair(self, memory: LBFGSState, pair: Pair) -> tuple[LBFGSState, Array, Array]:
        """The memory with the pair in place of the oldest, and s and y as it holds them."""
        S, s = _write(memory.S, pair.s, memory.oldest)
        Y, y = _write(memory.Y, pair.y, memory.oldest)
        return memory._replace(S=S, Y=Y), s, y


@dataclasses.dataclass(frozen=True, kw_only=True)
class RoundedLBFGS(LBFGS):
    """With S and Y held in float32, which halves the traffic that a large solve's time goes on.

    H stays positive definite whatever they hold, and all sums keep the precision of x.
    """

    def start(self, x: Array, H0: Array) -> LBFGSState:
        memory = super().start(x, H0)
        rows = memory.S.astype(xp.float32)
        return memory._replace(S=rows, Y=rows, sizes=xp.zeros((2, self.memory), x.dtype))

    def _with_pair(self, memory: LBFGSState, pair: Pair) -> tuple[LBFGSState, Array, Array]:
        # Near enough to ‖s‖ and ‖y‖ for the range of float32, even where sᵀs is 0 or infinite.
        a = xp.clip(xp.sqrt(stop_gradient(pair.ss)), 1e-170, 1e170)
        b = stop_gradient(pair.sy) / a
        S, s = _write(memory.S, pair.s * (1 / a), memory.oldest)
        Y, y = _write(memory.Y, pair.y * (1 / b), memory.oldest)
        sizes = with_rows(cast(Array, memory.sizes).T, memory.oldest, xp.stack([a, b])[None]).T
        return memory._replace(S=S, Y=Y, sizes=sizes), a * s, b * y


def rounded_if_long(method: Method, n: int, dtype: DTypeLike) -> Method:
    # A subclass may have an update of its own.
    if type(method) is LBFGS and xp.dtype(dtype).itemsize == 8 and unrolls(method.memory, n):
        return RoundedLBFGS(**dataclasses.asdict(method))
    return method


def _sized(sizes: Array | None, which: int, numbers: Array) -> Array:
    return numbers if sizes is None else sizes[which] * numbers


def _with_steps(memory: LBFGSState, v: Array) -> Array:
    """Sv."""
    return _sized(memory.sizes, 0, *row_products(memory.S, v))


def _product(memory: LBFGSState, v: Array, Sv: Array) -> Array:
    S, Y, R_inverse, E, _, initial, _, sizes = memory
    u = matmul(R_inverse, Sv)
    r = stored(initial.D * (v - row_combination(_sized(sizes, 1, u), Y)))
    Yr = _sized(sizes, 1, *row_products(Y, r))
    return r + row_combination(_sized(sizes, 0, matmul(E * u - Yr, R_inverse)), S)


def _write(rows: Array, row: Array, index: Array) -> tuple[Array, Array]:
    """The rows with one replaced, and that row read back, which spares XLA a copy of it."""
    rows = with_rows(rows, index, row.astype(rows.dtype)[None])
    return rows, row_of(rows, index).astype(row.dtype)
