"""The layout in which `as_optax` keeps the solver's state, and users store it.

It is a flat tuple of arrays, whose order is a promise: format version 1. So each entry is named
here, and the solver's own types are free to change.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core.arithmetic import select
from jaxqn._descent.state import DescentState, Phase
from jaxqn._line_search import Bracket, Line, Sample
from jaxqn._objectives.objective import Point

# The leaves of the method's memory lie between these two parts.
_HEAD = "gtol max_iter max_evals x f g".split()  # noqa: SIM905
_TAIL = """
    starting restarting newton d relative slope noise min_alpha max_alpha
    alpha lo_alpha lo_change lo_slope hi_alpha hi_change hi_slope trials accepted failed
    f_start x_norm_start typical f_improved grad_norm_improved steps_without_improvement
    small_steps roughness grad_norm x_norm last_alpha status nit nfev nskip nrestart
""".split()  # noqa: SIM905

_LINE = _TAIL[_TAIL.index("slope") : _TAIL.index("alpha")]
_PROGRESS = ["f_start", "x_norm_start", "typical", "grad_norm", "x_norm"]
_STALL = _TAIL[_TAIL.index("f_improved") : _TAIL.index("grad_norm")]
_COUNTS = _TAIL[_TAIL.index("status") :]


def store(state: DescentState) -> tuple[Array, ...]:
    search, bracket, starting = state.search, state.search.bracket, state.is_in(Phase.START)
    entries = state.criteria._asdict() | state.point._asdict() | search._asdict()
    entries |= (
        search.line._asdict() | state.progress._asdict() | state.stall._asdict() | bracket._asdict()
    )
    for end, sample in (("lo", bracket.lo), ("hi", bracket.hi)):
        entries |= {f"{end}_{name}": value for name, value in sample._asdict().items()}
    entries |= {name: getattr(state, name) for name in _COUNTS}
    entries |= {name: jnp.where(starting, 0, entries[name]) for name in ("f_start", "f_improved")}
    entries |= {"starting": starting, "last_alpha": state.progress.alpha}
    head, tail = ([entries[name] for name in part] for part in (_HEAD, _TAIL))
    return *head, *jax.tree.leaves(state.memory), *tail


def load(stored: Sequence[Array], like: DescentState) -> DescentState:
    """The state that was stored, with the structure of `like`."""
    head = stored[: len(_HEAD)]
    memory = stored[len(_HEAD) : -len(_TAIL)]
    tail = stored[-len(_TAIL) :]
    entries = dict(zip(_HEAD + _TAIL, (*head, *tail), strict=True))
    some: Callable[[list[str]], Any] = lambda names: {name: entries[name] for name in names}
    e = SimpleNamespace(**entries)
    lo = Sample(e.lo_alpha, e.lo_change, e.lo_slope)
    hi = Sample(e.hi_alpha, e.hi_change, e.hi_slope)
    search = like.search._replace(
        first_alpha=e.alpha,
        line=Line(**some(_LINE)),
        bracket=Bracket(lo=lo, hi=hi, **some(["alpha", "trials", "accepted", "failed"])),
        **some(["d", "relative", "restarting", "newton"]),
    )
    progress = like.progress._replace(alpha=e.last_alpha, **some(_PROGRESS))
    stall = like.stall._replace(**some(_STALL))
    return replace(
        like,
        criteria=like.criteria._replace(**some(["gtol", "max_iter", "max_evals"])),
        next_check=jnp.int32(0),
        point=Point(e.x, e.f, e.g, None),
        memory=jax.tree.unflatten(jax.tree.structure(like.memory), memory),
        phase=jnp.where(e.starting, jnp.int32(Phase.START), Phase.DESCEND.value),
        search=search,
        progress=select(e.starting, progress.anew(), progress),
        stall=select(e.starting, stall.anew(), stall),
        **some(_COUNTS),
    )
