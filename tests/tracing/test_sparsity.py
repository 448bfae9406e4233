"""The pattern that is read from a program, against its dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxqn._tracing import sparsity
from jaxqn._tracing.dependence import TooDense
from tests.common import sample

N = 12


def found(fun, n=N):
    sets, ids = sparsity.of_jacobian(lambda x, _: fun(x).ravel(), jax.ShapeDtypeStruct((n,), float))
    return sets[ids].toarray()


def nonzeros(fun, n=N):
    points = np.random.default_rng(0).normal(size=(8, n))
    return np.any(jax.jit(jax.vmap(jax.jacfwd(lambda x: fun(x).ravel())))(points) != 0, axis=0)


@jax.custom_jvp
def mirrored(x):
    """Its rule reads other entries than its value does."""
    return x


mirrored.defjvps(lambda dx, _, x: dx[::-1])


def operations(rng):
    """Each maps N numbers to N. The pattern of the first group is found exactly."""
    i, A = rng.integers(-N, N, N), rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.1)
    k, grid, order = rng.integers(1, 4), lambda x: x.reshape(3, 4), rng.permutation(N)
    exact = {
        "entrywise": lambda x: jnp.sin(x) * x[::-1] / 2,
        "gather": lambda x: x[i] * x,
        "out of range": lambda x: x.at[3 * i].get(mode="fill", fill_value=1.0) + x,
        "segments": lambda x: x.at[i].add(x**2),
        "rows added": lambda x: grid(x).at[i[:2] % 3, 1:].add(x[:6].reshape(2, 3)),
        "roll": lambda x: jnp.roll(x, k) - 2 * x,
        "stencil": lambda x: jnp.diff(jnp.pad(x, 1), 2),
        "transposed": lambda x: grid(x).T,
        "sums": lambda x: grid(x) * jnp.sum(grid(x), axis=k % 2, keepdims=True),
        "sparse on the left": lambda x: A @ x + x,
        "sparse on the right": lambda x: x @ A + x,
        "batched product": lambda x: jnp.einsum("bij,bjk->bik", *[x.reshape(3, 2, 2)] * 2),
        "stacked": lambda x: jnp.stack([x[:6], jnp.tile(x[6:9], 2) * x[:6]], axis=1),
        "update": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (k,), (4,)), (6,)),
        "choice": lambda x: jnp.where(x > 0, x, jnp.roll(x, k)),
        "convolution": lambda x: jnp.convolve(x, jnp.array([1.0, 2, 4]), "same"),
        "custom rule": mirrored,
        "stopped": lambda x: x * lax.stop_gradient(x.sum()),
        "map": lambda x: lax.map(lambda row: row * row[0], grid(x)),
        "branches": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.flip, x),
        "complex": lambda x: jnp.abs(x + 1j * x[order]),
        "solve": lambda x: jnp.linalg.solve(
            x.reshape(3, 2, 2) + 9 * jnp.eye(2), jnp.ones((3, 2, 2))
        ),
    }
    covered = {
        "set": lambda x: x.at[order[:3]].set(x[:3]),
        "sort": lambda x: jnp.sort(grid(x)),
        "cumulative": lambda x: jnp.cumsum(grid(x), axis=k % 2),
        "transform": lambda x: jnp.fft.fft(grid(x)).real,
        "scan": lambda x: lax.scan(lambda c, row: (c * row, c + row), x[:4], grid(x))[1],
        "steps": lambda x: lax.fori_loop(0, k, lambda _, x: x + jnp.roll(x, 1) / 3, x),
        "while": lambda x: lax.while_loop(lambda v: v @ v < 99, lambda v: 2 * v + 1e-3 * x, x),
        "index from x": lambda x: x[jnp.argmax(x)] * x,
        "interpolation": lambda x: jnp.interp(x, jnp.linspace(-3, 3, N), x),
        "window": lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "SAME"),
    }
    return exact, covered


@pytest.mark.parametrize("name", operations(np.random.default_rng(0))[0])
def test_an_operation_is_read_exactly(name):
    fun = operations(np.random.default_rng(0))[0][name]
    pattern, true = found(fun), nonzeros(fun)
    # A column of the solution is taken to depend on every column of its right side.
    assert np.array_equal(pattern, true) or (name == "solve" and pattern.sum() == 4 * N)
    assert np.all(pattern >= true)


@pytest.mark.parametrize("first", sample([*range(0, 300, 20)], 0))
def test_no_entry_of_a_random_program_is_missed(first):
    informative = 0
    for seed in range(first, first + 20):
        exact, covered = operations(rng := np.random.default_rng(seed))
        f, g, h = rng.choice([*exact.values(), *covered.values()], 3)
        program = lambda x, f=f, g=g, h=h: g(f(x).ravel()).ravel() * jnp.cos(h(x)).ravel()
        assert np.all((pattern := found(program)) >= nonzeros(program)), seed
        informative += pattern.mean() < 0.5
    assert informative >= 4


def test_memory_is_linear_in_the_entries():
    x = jax.ShapeDtypeStruct((300_000,), float)
    assert sparsity.of_jacobian(lambda x, _: jnp.diff(x) * x[0], x).nonzeros == 3 * x.size - 4
    spreading = lambda x, _: lax.fori_loop(0, 999, lambda _, v: v + jnp.roll(v, 1), x[:999])
    with pytest.raises(TooDense):
        sparsity.of_jacobian(spreading, x)
    with pytest.raises(TooDense):
        sparsity.of_jacobian(lambda x, _: x - x.mean(), x)
