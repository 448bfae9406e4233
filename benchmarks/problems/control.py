"""Problems of optimal control, by multiple shooting. Each is written once, for JAX and for CasADi.

The variables are the controls u and the states x after each step of Runge and Kutta's method. A
function of one step gets lists of scalars, and the module `on` that they belong to.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

INF = np.inf


class Control(NamedTuple):
    rates: Callable
    cost: Callable  # for each unit of time
    duration: float  # or with `free_time`, a guess at it
    first: np.ndarray
    last: np.ndarray  # for the guess, and where `arrives`, the goal
    arrives: np.ndarray
    of_x: np.ndarray  # the lower and the upper bounds
    of_u: np.ndarray
    guess: np.ndarray  # at u
    path: Callable | None = None  # at least 0 after each step
    free_time: bool = False
    steps: int = 100

    def advance(self, x, u, time, on):
        dt, moved = time / self.steps, lambda h, k: [a + h * b for a, b in zip(x, k, strict=True)]
        a = self.rates(x, u, on)
        b = self.rates(moved(dt / 2, a), u, on)
        c = self.rates(moved(dt / 2, b), u, on)
        d = self.rates(moved(dt, c), u, on)
        return moved(dt / 6, [p + 2 * q + 2 * r + s for p, q, r, s in zip(a, b, c, d, strict=True)])

    def _tree(self, u, x, time):
        rows = lambda a: np.broadcast_to(a, (self.steps, np.shape(a)[-1])).astype(float)
        return {"u": rows(u), "x": rows(x)} | ({"time": time} if self.free_time else {})

    @property
    def start(self):
        line = np.linspace(self.first, self.last, self.steps + 1)[1:]
        return self._tree(self.guess, line, self.duration)

    @property
    def bounds(self):
        return tuple(map(self._tree, self.of_u, self.of_x, (0.1 * self.duration, INF)))

    def objective(self, z, first):
        dt = z.get("time", self.duration) / self.steps
        return dt * jnp.sum(jax.vmap(lambda x, u: self.cost([*x], [*u]))(z["x"], z["u"]))

    @property
    def constraints(self):
        def defects(z, first):
            one = lambda x, u: jnp.stack(
                self.advance([*x], [*u], z.get("time", self.duration), jnp)
            )
            return jax.vmap(one)(jnp.vstack([first, z["x"][:-1]]), z["u"]) - z["x"]

        ends = lambda z, _: z["x"][-1][np.flatnonzero(self.arrives)]
        path = lambda z, _: jax.vmap(lambda x: jnp.stack(self.path([*x], jnp)))(z["x"])
        found = [jaxqn.Constraint(defects, equals=0.0)]
        found += [jaxqn.Constraint(ends, equals=self.last[self.arrives])] * any(self.arrives)
        return found + [jaxqn.Constraint(path, lower=0.0)] * bool(self.path)

    def solve(self, first=None, **options):
        first = self.first if first is None else first
        options = {"bounds": self.bounds, "constraints": self.constraints} | options
        return jaxqn.minimize(self.objective, self.start, (first,), **options)

    def for_ipopt(self, **options):
        """`casadi.nlpsol` on expanded expressions, and its inputs. x is flat as jaxqn's is."""
        import casadi

        from benchmarks.common.ipopt import QUIET

        flat = lambda tree: np.hstack([np.ravel(a) for a in jax.tree.leaves(tree)])
        z, first = (
            casadi.SX.sym("z", flat(self.start).size),
            casadi.SX.sym("first", len(self.first)),
        )
        entries = iter(casadi.vertsplit(z))
        time = next(entries) if self.free_time else self.duration
        us, xs = (
            [[next(entries) for _ in a] for _ in range(self.steps)]
            for a in (self.guess, self.first)
        )
        befores, rows = [casadi.vertsplit(first), *xs], []
        for before, u, x in zip(befores, us, xs, strict=False):
            rows += [a - b for a, b in zip(self.advance(before, u, time, casadi), x, strict=True)]
        rows += [xs[-1][k] - self.last[k] for k in np.flatnonzero(self.arrives)]
        paths = [row for x in xs for row in self.path(x, casadi)] if self.path else []
        f = time / self.steps * sum(map(self.cost, xs, us))
        problem = {"x": z, "p": first, "f": f, "g": casadi.vertcat(*rows, *paths)}
        settings = QUIET | {f"ipopt.{name}": value for name, value in options.items()}
        inputs = dict(zip(("x0", "lbx", "ubx"), map(flat, (self.start, *self.bounds)), strict=True))
        inputs |= {"p": self.first, "lbg": 0, "ubg": np.repeat([0, INF], [len(rows), len(paths)])}
        return casadi.nlpsol("solver", "ipopt", problem, settings), inputs


def _between(*limits):
    return np.array([np.negative(limits), limits])


def cart_pole():
    """Swing a pole up in 2.5 s, on a track of 2 m. With 100 steps the least f is 16.922249."""

    def rates(x, u, on):
        s, c, w = on.sin(x[1]), on.cos(x[1]), x[3]
        d, push = 1 + 0.3 * s * s, u[0] + 0.3 * s * (w * w / 2 + 9.81 * c)
        return [x[2], w, push / d, -(u[0] * c + 0.15 * w * w * c * s + 1.3 * 9.81 * s) / (d / 2)]

    def cost(x, u):
        return x[0] ** 2 + (x[1] - np.pi) ** 2 + (x[2] ** 2 + x[3] ** 2) / 10 + u[0] ** 2 / 20

    ends = np.zeros(4), np.array([0, np.pi, 0, 0]), np.ones(4, bool)
    return Control(rates, cost, 2.5, *ends, _between(1, INF, INF, INF), _between(10), np.zeros(1))


def quadrotor():
    """Fly 10 m in a plane, past three round obstacles, with a limit on the tilt."""

    def rates(x, u, on):
        thrust = u[0] + u[1]
        return [*x[3:], -thrust * on.sin(x[2]), thrust * on.cos(x[2]) - 9.81, 5 * (u[0] - u[1])]

    def path(x, on):
        discs = (2.5, 0.4, 1.0), (5.0, -0.6, 1.0), (7.5, 0.5, 0.9)
        return [(x[0] - a) ** 2 + (x[1] - b) ** 2 - r * r for a, b, r in discs]

    cost = lambda x, u: (u[0] - 4.905) ** 2 + (u[1] - 4.905) ** 2 + x[5] ** 2 / 10
    ends = np.zeros(6), 10 * np.eye(6)[0], np.ones(6, bool)
    limits = _between(INF, INF, 0.6, INF, INF, INF), np.array([[0, 0], [9, 9]])
    return Control(rates, cost, 4.0, *ends, *limits, np.full(2, 4.905), path)


def rocket():
    """Goddard's: climb highest in a free time, with a limit on the dynamic pressure."""
    pressure = lambda x, on: 310 * x[1] ** 2 * on.exp(-500 * (x[0] - 1))
    rates = lambda x, u, on: [x[1], (u[0] - pressure(x, on)) / x[2] - 1 / x[0] ** 2, -2 * u[0]]
    ends = np.array([1.0, 0, 1]), np.array([1.01, 0.05, 0.6]), np.array([False, False, True])
    limits = np.array([[1, 0, 0.6], [INF, INF, 1]]), np.array([[0], [3.5]])
    path = lambda x, on: [0.6 - pressure(x, on)]
    return Control(
        rates, lambda x, u: -100 * x[1], 0.2, *ends, *limits, np.full(1, 1.75), path, True
    )


def masses():
    """Bring four masses on stiffening springs to rest: 8 states, 4 bounded forces and 20 steps."""

    def rates(x, u, on):
        stretches = [b - a for a, b in zip([0, *x[:4]], [*x[:4], 0], strict=True)]
        pulls = [s + s**3 / 5 for s in stretches]
        return [*x[4:], *(pulls[k + 1] - pulls[k] + u[k] for k in range(4))]

    cost = lambda x, u: sum(a * a for a in x) + sum(a * a for a in u) / 10
    ends = np.linspace(-1, 1, 8), np.zeros(8), np.zeros(8, bool)
    limits = _between(*[INF] * 8), _between(*[0.5] * 4)
    return Control(rates, cost, 4.0, *ends, *limits, np.zeros(4), steps=20)


PROBLEMS = {"cart-pole": cart_pole, "quadrotor": quadrotor, "rocket": rocket}
