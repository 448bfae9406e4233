"""The solver, driven from Python: the caller evaluates the objective, in any way that it likes."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxqn._core.fixed import Fixed, Held, NothingFixed
from jaxqn._core.layout import Layout
from jaxqn._core.status import Status
from jaxqn._runtime import phases
from jaxqn._runtime.packing import Packed
from jaxqn._runtime.phases import Carry, Report
from jaxqn._solver.driver import Origin, Start
from jaxqn._solver.loop import History
from jaxqn._solver.state import QNState, Setup

_NO_EVALUATION = np.int32(-1)


class HostSolver:
    """Evaluate at `site`, with any `weight`, and `tell` the outcome, while it is `running`."""

    def __init__(self, origin: Origin) -> None:
        self._phases, carry = phases.begin(_anonymous(origin))
        self._receive(carry)

    def tell(self, sample: Any) -> None:
        """Takes the stepper's `sample`, as `bare` leaves it."""
        self._receive(self._phases.advance(self.report.program, self._carry, sample))
        if self.report.due:
            self.tell(sample)

    def _receive(self, carry: Carry) -> None:
        self._carry, self.site = carry, carry.trial if carry.site is None else carry.site
        self.weight = carry.weight
        self.report = Report(*np.asarray(carry.packed.integers)[: len(Report._fields)].tolist())
        self.running = self.report.status == Status.RUNNING.value

    @property
    def has_moved(self) -> bool:
        """Whether the last evaluation has become the state's point."""
        return self.report.kept == self.report.nfev

    def entry(self) -> History:
        return History(*np.asarray(self._carry.packed.floats)[: len(History._fields)])

    def state(self) -> QNState:
        """Without aux, the loss or the structure of x0.

        Its small arrays are NumPy's. The large ones last only until the next `tell`.
        """
        floats, integers, others = self._carry.packed
        packed = Packed(np.asarray(floats), np.asarray(integers), others)
        return self._phases.packing.unpack(packed)[-1]


def bare(sample: Any) -> Any:
    """An evaluation without what the solver knows or does not need."""
    return sample._replace(x=None, f=None, output=sample.output[0])


def _anonymous(origin: Origin) -> Origin:
    """Without what only the objective needs, and would keep two solves from sharing programs."""
    if isinstance(origin, Start):
        output = origin.output[0], _NO_EVALUATION
        return origin._replace(output=output, **_flat(origin.setup, origin.fixed))
    state = origin.ended
    point = state.point._replace(output=(state.point.output[0], _NO_EVALUATION))
    state = replace(state, point=point, **_flat(state.setup, state.fixed))
    return origin._replace(ended=state, here=origin.here._replace(output=point.output))


def _flat(setup: Setup, fixed: Held) -> dict[str, Any]:
    layout, masks = setup.layout, fixed.masks if isinstance(fixed, Fixed) else {}
    if layout.eps == np.finfo(layout.dtype).eps:  # or the solver must round each leaf in its way
        masks = masks and {0: fixed.entries(layout)}
        layout = Layout.of_vector(layout.size, layout.dtype)
    rows = setup.rows and Layout.of_vector(setup.rows.size, layout.dtype)
    return {
        "setup": replace(setup, layout=layout, has_aux=False, has_grad=False, rows=rows),
        "fixed": Fixed({}, masks, None) if masks else NothingFixed(),
        "loss": None,
    }
