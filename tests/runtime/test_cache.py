"""Eager calls compile once, and never serve an old program for a new problem."""

import dataclasses
import enum
import functools
import gc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._inputs.problem import first_argument
from jaxqn._runtime import cache, tracing
from tests.common import (
    bowl,
    close,
    compilations,
    sample,
)


@dataclasses.dataclass
class Model:  # unhashable, as dataclasses are
    def loss(self, x, centre):
        return bowl(x, centre)

    __call__ = loss


@pytest.mark.parametrize(
    "kind", sample(["function", "method", "object", "partial", "jitted"], "function", "method")
)
def test_new_values_and_a_fresh_equal_method_do_not_recompile(kind):
    model, partial, jitted = Model(), functools.partial(bowl), jax.jit(bowl)

    def solve(i):
        fun = {"function": bowl, "method": model.loss, "object": model, "partial": partial}.get(
            kind, jitted
        )
        options = {"method": jaxqn.LBFGS(memory=4), "gtol": 1e-7 / i, "max_iter": 99 + i}
        return jaxqn.minimize(fun, np.zeros(3), np.full(3, float(i)), **options)

    solve(1)
    with compilations() as seen:
        results = [solve(i) for i in range(2, 11)]
    assert not seen
    close(results[-1].x, np.full(3, 10), 1e-7)


def evaluate(fun, *args, **options):
    """Through the cache, as a solve goes, but with little to compile."""
    return cache.compiled(value_and_slope, fun, args, first_argument(np.ones(()), None), **options)


def value_and_slope(fun):
    return jax.value_and_grad(fun)(jnp.ones(()))


@pytest.mark.exhaustive
def test_a_redefined_helper_is_a_new_problem():
    names = {}
    exec("def loss(x): return helper(x) ** 2", names)
    for centre in (1, 2):
        exec(f"def helper(x): return x - {centre}", names)
        close(jaxqn.minimize(names["loss"], 0.0).x, centre, 1e-9)


@pytest.mark.filterwarnings("ignore:jaxqn compiles")
def test_whatever_the_function_reads_may_change(dtype):
    @dataclasses.dataclass
    class Settings:
        power: int

    settings, table, data = Settings(2), {"a": 1.0}, np.ones(3)
    fun = lambda x, settings, given: table["a"] * jnp.sum(x * data * given) ** settings.power
    assert evaluate(fun, settings, data)[0] == 9
    settings.power = 3
    assert evaluate(fun, settings, data)[0] == 27
    table["a"] = 2.0
    assert evaluate(fun, settings, data)[0] == 54
    data[0] = 2
    assert evaluate(fun, settings, data)[0] == 432


def test_fresh_closures_over_new_data_compile_once():
    square = lambda r: jax.nn.relu(r) ** 2 + jax.nn.relu(-r) ** 2  # relu has a custom rule

    def fit(A, y):
        return jaxqn.minimize(lambda x: jnp.sum(square(A.T @ x - y)), np.zeros(3))

    rng = np.random.default_rng(0)
    problems = [(rng.normal(size=(3, 7)), rng.normal(size=7)) for _ in range(10)]
    fit(*problems[0])
    with compilations() as seen:
        results = [fit(*problem) for problem in problems]
    assert not seen
    for (A, y), result in zip(problems, results, strict=True):
        close(result.x, np.linalg.lstsq(A.T, y)[0], 1e-7)


def with_slope(slope, kind):
    """The identity, with a rule that gives it this slope."""
    identity = kind(lambda x: x)
    if kind is jax.custom_jvp:
        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
    else:
        identity.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return identity


def in_scan(f):
    return lambda x: jax.lax.scan(lambda x, _: (f(x), None), x, length=1)[0]


@pytest.mark.filterwarnings("ignore:jaxqn compiles")
@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, in_scan], ids=["bare", "jit", "scan"])
def test_programs_that_differ_only_in_a_rule(kind, wrap):
    for slope in (2.0, 3.0, jnp.array(4.0), 2.0):
        assert evaluate(wrap(with_slope(slope, kind)))[1] == slope
    with compilations() as seen:
        evaluate(wrap(with_slope(3.0, kind)))
    assert not seen


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_rule_that_mistook_a_primal_for_a_tangent(kind):
    def product(right):
        f = kind(lambda a, b: a * b)
        if kind is jax.custom_jvp:
            f.defjvp(
                lambda x, dx: (
                    x[0] * x[1],
                    dx[0] * x[1] + (x[0] * dx[1] if right else dx[0] * x[1]),
                )
            )
        else:
            f.defvjp(lambda a, b: (c := a * b, c), lambda c, g: (g, g if right else c))
        return lambda x: f(x, 3 * x)

    trace = lambda fun: tracing.Call.of(fun, ()).trace(first_argument(1.0, None), (), 1).fingerprint
    assert trace(product(False)) != trace(product(True)) == trace(product(True))


@pytest.mark.filterwarnings("ignore:jaxqn compiles")
@pytest.mark.parametrize("held", ["args", "fixed"])
def test_rules_that_differ_only_where_a_tangent_is_known_to_be_zero(held):
    def product(factor):
        def rule(x, dx):
            if isinstance(dx[1], jax.custom_derivatives.SymbolicZero):
                return x[0] * x[1], factor * dx[0] * x[1]
            return x[0] * x[1], dx[0] * x[1] + x[0] * dx[1]

        f = jax.custom_jvp(lambda a, b: a * b)
        f.defjvp(rule, symbolic_zeros=True)
        return f

    for factor in (1.0, 2.0):
        f = product(factor)
        if held == "args":
            slope = jaxqn.minimize(f, 1.0, 3.0, max_evals=1).grad
        else:
            both = lambda x, f=f: f(*x)
            slope = jaxqn.minimize(both, (1.0, 3.0), fixed=(False, True), max_evals=1).grad[0]
        assert slope == 3 * factor


def test_programs_that_differ_only_in_a_setting_inside():
    def draw(x, flag):
        with jax.threefry_partitionable(flag):
            return x * jax.random.uniform(jax.random.key(0), (3,)).sum()

    known = [jax.jit(draw, static_argnums=1)(1.0, flag) for flag in (False, True)]
    assert known[0] != known[1]
    close([evaluate(draw, flag)[0] for flag in (False, True)], known, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("adjoint", ["ForwardMode", "RecursiveCheckpointAdjoint"])
def test_an_adaptive_ode_compiles_once(adjoint):
    import diffrax

    def residuals(p, t):
        term, steps = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.PIDController(1e-8, 1e-8)
        options = {"saveat": diffrax.SaveAt(ts=t), "adjoint": getattr(diffrax, adjoint)()}
        path = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 2, 0.1, p[1], p[0], stepsize_controller=steps, **options
        )
        return path.ys - 2 * jnp.exp(-0.7 * t)

    fit = lambda: jaxqn.least_squares(residuals, np.ones(2), np.linspace(0, 2, 8), covariance=True)
    fit()
    with compilations() as seen:
        found = fit()
    assert not seen
    close(found.x, np.array([0.7, 2]), 1e-6)


def test_a_rule_that_captures_args():
    first = lambda x, a, b: with_slope(2 * a, jax.custom_vjp)(x)
    second = lambda x, a, b: with_slope(2 * b, jax.custom_vjp)(x)
    assert [evaluate(f, 2.0, 3.0)[1] for f in (first, second)] == [4, 6]
    with compilations() as seen:
        found = evaluate(first, 5.0, 3.0)
    assert not seen
    assert found[1] == 10


@pytest.mark.exhaustive
def test_programs_that_differ_only_in_the_rule_of_a_rule():
    def half_square(curvature):
        f, slope = jax.custom_jvp(lambda x: x * x / 2), with_slope(curvature, jax.custom_jvp)
        f.defjvp(lambda x, dx: (f(x[0]), slope(x[0]) * dx[0]))
        return f

    for curvature in (1.0, 4.0):
        result = jaxqn.minimize(half_square(curvature), 1.0, covariance=True)
        close(result.stderr, curvature**-0.5, 1e-9)


def test_programs_that_differ_only_in_a_callback():
    constant = lambda host: lambda x: x * jax.pure_callback(host, jax.ShapeDtypeStruct((), "f4"))

    def loop():
        for c in (1, 2):
            assert evaluate(constant(lambda: np.float32(c)))[0] == c  # noqa: B023

    loop()
    loop()  # its first closure is like the one in the cache was, before that was rebound
    assert evaluate(constant(lambda: np.float32(7)))[0] == 7


def test_a_callback_is_compared_with_the_one_that_was_compiled():
    def simulator(level):
        def change(new):
            nonlocal level
            level = new

        host = lambda: np.float32(level)
        return lambda x: x * jax.pure_callback(host, jax.ShapeDtypeStruct((), "f4")), change

    (first, change), (second, _), (third, _) = map(simulator, (1, 1, 1))
    assert evaluate(first)[0] == evaluate(second)[0] == 1
    change(2)
    assert evaluate(third)[0] == 1


def test_a_callback_writes_to_its_own_variables():
    def run():
        count, log = 0, []

        def tick():
            nonlocal count
            count += 1

        fun = lambda x: (jax.debug.callback(tick), jax.debug.callback(lambda: log.append(1)), x)[2]
        jax.block_until_ready(evaluate(fun))
        jax.block_until_ready(evaluate(fun))
        jax.effects_barrier()
        return fun, (count, log)

    first, second = run(), run()
    assert first[1] == second[1] == (2, [1, 1])


def test_a_changing_number_warns_once():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for c in range(6):
            assert evaluate(lambda x, c=c: c * jnp.tan(x * 0) + c)[0] == c
    (warning,) = caught
    assert "args=(c,)" in str(warning.message)
    assert warning.filename == __file__


def test_an_enum_is_static():
    Kind = enum.IntEnum("Kind", "A B")
    fun = lambda x, kind: x if kind is Kind.A else -x
    assert [evaluate(fun, kind)[0] for kind in Kind] == [1, -1]


def test_a_function_that_changes_as_it_is_traced():
    sizes = iter(range(2, 9))
    assert evaluate(lambda x: jnp.mean(x * np.full(next(sizes), 3.0)))[0] == 3


@pytest.mark.parametrize("form", sample(["method", "closure", "jitted", "args"], "method"))
def test_no_data_is_kept_alive(form):
    class Fit:
        def loss(self, x):
            return jnp.sum((x - self.data) ** 2)

    fit = Fit()
    # Small arrays inside a jitted function stay with the program, for a new lambda around it.
    fit.data = jnp.tile(jnp.arange(200.0), 501 if form == "jitted" else 1)
    alive = [weakref.ref(fit), weakref.ref(fit.data)]
    closure = lambda x, fit=fit: fit.loss(x)
    call = {
        "method": (fit.loss, 0.0),
        "closure": (closure, 0.0),
        "jitted": (jax.jit(closure), 0.0),
        "args": (lambda x, fit: fit.loss(x), 0.0, fit),
    }[form]
    close(jaxqn.minimize(*call, callback=lambda now, fit=fit: None).x, 99.5, 1e-9)
    del fit, closure, call
    gc.collect()
    gc.collect()  # the first frees the function, and with it the compiled solve
    assert [ref() for ref in alive] == [None, None]


def test_the_cache_is_bounded_and_safe_across_threads(monkeypatch):
    monkeypatch.setattr(cache, "_MOST_PROGRAMS", 3)
    monkeypatch.setattr(cache, "_PROGRAMS", cache._Recent())
    total = lambda i: evaluate(lambda x: jnp.sum(x * np.full(2 + i % 5, 1.0 * i)))[0]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(total, range(40))) == [i * (2 + i % 5) for i in range(40)]
    assert len(cache._PROGRAMS) == 3


@pytest.mark.exhaustive
def test_eager_derivatives_and_nested_solves_compile_once():
    inner = lambda t: jaxqn.minimize(lambda x: jnp.logaddexp(x - t, t - x), 0.0).x
    slope = jax.grad(inner)
    outer = lambda c: jaxqn.minimize(lambda t, c: (inner(t) - c) ** 2, 0.0, c).x
    slope(1.0), outer(1.0)
    with compilations() as seen:
        found = slope(2.0), outer(3.0)
    assert not seen
    close(found, (1, 3), 1e-7)


def test_an_array_in_a_rule_may_be_changed_in_place(dtype):
    data = np.ones(2)
    fun = jax.custom_jvp(lambda x: x)
    fun.defjvp(lambda x, dx: (x[0], jnp.sum(dx[0] * data)))
    for data[0] in (1, 2):
        assert evaluate(fun)[1] == data.sum()


def test_a_fresh_lambda_around_a_jitted_helper_compiles_once():
    data = jnp.arange(200.0)
    helper = jax.jit(lambda x: jnp.sum(x * data))
    evaluate(lambda x: helper(x))
    with compilations() as seen:
        evaluate(lambda x: helper(x))
    assert not seen


def test_a_callback_object_with_state_outside_its_fields():
    @dataclasses.dataclass(frozen=True)
    class Simulator:
        def __call__(self):
            return np.float32(self.level)

    simulators = [Simulator(), Simulator()]
    for level, host in enumerate(simulators):
        object.__setattr__(host, "level", level)
    functions = [
        lambda x, host=host: x * jax.pure_callback(host.__call__, jax.ShapeDtypeStruct((), "f4"))
        for host in simulators
    ]
    assert [evaluate(fun)[0] for fun in functions] == [0, 1]


@pytest.mark.exhaustive
def test_a_buffer_may_be_refilled_at_once():
    room = np.zeros(3100)
    data = room[-room.ctypes.data % 64 // 8 :][:3001]  # aligned, so that JAX need not copy it
    fun = lambda x, data: jnp.mean((x[0] - data) ** 2) + bowl(x[1:], 1.0)
    results = [
        jaxqn.minimize(lambda x, given: fun(x, given) + fun(x, data), np.zeros(3), data)
        for data[:] in range(1, 6)
    ]
    close([result.x[0] for result in results], [1, 2, 3, 4, 5], 1e-7)
