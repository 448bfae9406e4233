"""`map` and an eager `multistart`, in chunks on several threads."""

import signal
import threading
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._runtime import pool
from tests.common import close, compilations, enable_x64, himmelblau

T = np.linspace(-1, 1, 12)
DESIGN = np.stack([T**0, T, T**2], 1)


def parabola(y):
    return jaxqn.minimize(lambda p: jnp.sum((DESIGN @ p - y) ** 2), jnp.zeros(3)).x


def curves(count):
    data = np.random.default_rng(count).normal(size=(count, len(T)))
    return data, np.linalg.lstsq(DESIGN, data.T)[0].T


def test_map_fits_each_row_whatever_the_threads_and_the_callers_precision(dtype):
    data, expected = curves(3001)
    alone, shared = (jaxqn.map(parabola, data, workers=workers) for workers in (1, 3))
    assert alone.dtype == shared.dtype == dtype
    np.testing.assert_array_equal(alone, shared)
    close(shared, expected, 1e-4 if dtype == "float32" else 1e-9)


def test_map_compiles_once_and_sees_new_data():
    def shifted(shift):
        return jaxqn.map(lambda y: parabola(y + shift), curves(2000)[0])

    shifted(np.zeros(len(T)))
    with compilations() as compiled:
        found = shifted(T)
    assert not compiled
    close(found, curves(2000)[1] + [0, 1, 0], 1e-9)


def test_map_takes_and_gives_what_vmap_does():
    def solve(key, row):
        return {"key": key, "sum": jax.random.normal(key) + row["z"] * row["k"], "same": 2.0}, None

    keys = jax.random.split(jax.random.key(0), 50)
    rows = {"z": jnp.arange(50) * 1j, "k": np.arange(50, dtype=">i2")}
    found, _ = jaxqn.map(solve, keys, rows)
    expected, _ = jax.vmap(solve)(keys, rows | {"k": np.arange(50)})
    assert jnp.all(found.pop("key") == expected.pop("key"))
    jax.tree.map(lambda a, b: close(a, b, 1e-12), found, expected)
    assert jaxqn.map(jnp.sum, np.zeros((0, 3))).shape == (0,)


def test_map_is_vmap_under_jit_and_differentiation():
    data, expected = curves(5)
    close(jax.jit(lambda data: jaxqn.map(parabola, data))(data), expected, 1e-9)
    closed_over = lambda scale: jaxqn.map(lambda y: scale * y, data).sum()
    close(jax.grad(closed_over)(2.0), data.sum(), 1e-12)


def test_a_batch_may_be_closed_over_under_jit():
    rows = jnp.linspace(-2, 2, 10)
    close(jax.jit(lambda c: jaxqn.map(lambda y: c * y, rows))(3.0), 3 * rows, 1e-14)
    close(jax.jit(lambda c: jaxqn.multistart(lambda x: (x - c) ** 2, rows).best.x)(3.0), 3, 1e-7)


def test_a_program_is_not_reused_under_other_settings():
    seeds, draw = np.arange(3), lambda seed: jax.random.normal(jax.random.key(seed), (2,))
    for setting in (True, False, True):
        with jax.threefry_partitionable(setting):
            close(jaxqn.map(draw, seeds), jax.vmap(draw)(seeds), 1e-14)


def test_map_reads_a_memory_map_in_pieces(tmp_path, capsys):
    rows = np.memmap(tmp_path / "rows", np.float64, "w+", shape=(100_000, 100))
    rows[:, 7] = np.arange(len(rows))
    jaxqn.map(jnp.sum, rows)
    tracemalloc.start()
    try:
        sums = jaxqn.map(jnp.sum, rows, workers=2, progress=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(sums, np.arange(len(rows)))
    assert peak < rows.nbytes / 5
    assert "100000/100000" in capsys.readouterr().err


def test_code_on_the_host_is_never_called_from_two_threads_unasked():
    inside, overlaps = threading.Lock(), []

    def double(y):
        overlaps.append(inside.locked())
        with inside:
            time.sleep(0.001)
        return 2 * y

    solve = lambda y: jax.pure_callback(double, y, y, vmap_method="sequential")
    with enable_x64(False):
        close(jaxqn.map(solve, np.arange(100.0)), 2 * np.arange(100), 0)
    assert len(overlaps) >= 100 and not any(overlaps)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxqn.map(jnp.add, np.zeros(3), np.zeros(4)), "one length"),
        (lambda: jaxqn.map(jnp.sum, [1.0, 2.0]), "np.stack"),
        (lambda: jaxqn.map(jnp.sum, range(3)), "np.stack"),
        (lambda: jaxqn.map(jnp.sum, np.ma.masked_equal([1.0, -999], -999)), "masked"),
        (lambda: jaxqn.map(jnp.sum, np.zeros(3), workers=0), "positive int"),
        (lambda: jaxqn.map(np.zeros(3), jnp.sum), "callable"),
    ],
)
def test_map_explains_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_multistart_in_chunks_is_multistart_in_one_program():
    tilted = lambda x: himmelblau(x) + x[0] + 10  # a row that was not run would show f = 0
    starts = np.random.default_rng(0).uniform(-5, 5, (5000, 2))
    starts[0] = np.nan
    whole = jax.jit(lambda starts: jaxqn.multistart(tilted, starts))(starts)
    alone, shared = (jaxqn.multistart(tilted, starts, workers=workers) for workers in (1, 3))
    jax.tree.map(np.testing.assert_array_equal, alone, shared)
    close(shared.runs.x[1:], whole.runs.x[1:], 1e-6)
    assert shared.best.success and shared.best.fun == np.min(shared.runs.fun[1:])


def test_a_slow_chunk_holds_up_no_other():
    done, rest_done = [], threading.Event()

    def work(rows):
        if rows.start == 0:
            assert rest_done.wait(60)
        done.extend(rows)
        if len(done) == 999:
            rest_done.set()

    pool.share_out([work, work], 1000, group=1, most=64)
    assert done == [*range(1, 1000), 0]


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_hands_out_no_more_and_waits_for_no_chunk(workers, request):
    taken, released = [], threading.Event()

    def work(rows):
        taken.append(threading.current_thread())
        if len(taken) == workers:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(60)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread is interrupted")
    # A process that a script has put in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt):
        pool.share_out([work] * workers, 1000, group=1, most=64)
    assert all(thread.is_alive() for thread in taken)
    released.set()
    for thread in taken:
        thread.join()
    assert len(taken) == workers
