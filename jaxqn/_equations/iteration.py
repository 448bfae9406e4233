"""Plain iteration, for as long as it is quick. A pass costs a fraction of one of GMRES."""

from collections.abc import Callable

from jax import Array

from jaxqn._core.arithmetic import divide, norm, select, two_norm
from jaxqn._core.control import while_loop
from jaxqn._core.engine import xp

Advance = Callable[[Array, Array], tuple[Array, Array]]

# It is slow once this many passes have not halved the residual.
PATIENCE = 4


def while_quick(
    advance: Advance, x: Array, r: Array, target: Array, budget: Array | int
) -> tuple[Array, Array, Array]:
    """The x with the least residual r, that r, and the passes. It aims at ‖r‖ ≤ target."""
    unit = divide(1.0, two_norm(r))

    def improve(carry: tuple) -> tuple:
        now, best, least, record, idle, count = carry
        now = advance(*now)
        size = norm(unit * now[1])
        best, least = select(size < least, (now, size), (best, least))
        halved = size < record / 2
        record, idle = xp.where(halved, size, record), xp.where(halved, 0, idle + 1)
        return now, best, least, record, idle, count + 1

    def quick(carry: tuple) -> Array:
        *_, least, _, idle, count = carry
        return (least > unit * target) & (idle < PATIENCE) & (count < budget) & (unit > 0)

    one, zero = xp.ones_like(unit), xp.int32(0)
    _, best, *_, count = while_loop(quick, improve, ((x, r), (x, r), one, one, zero, zero))
    return *best, count
