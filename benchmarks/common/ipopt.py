"""Ipopt through CasADi, on JAX's exact sparse derivatives. jaxqn supplies only their patterns."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxqn

QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}

# Up to here a dense Hessian is formed, and above it Ipopt uses L-BFGS.
_DENSE = 3000


class _Function(casadi.Callback):
    """Its function takes NumPy's vectors, and gives the nonzeros of each output."""

    def __init__(self, function, inputs, outputs):
        super().__init__()
        self._function, self._inputs, self._outputs = jax.jit(function), inputs, outputs
        self.construct("function", {})

    get_n_in = lambda self: len(self._inputs)
    get_n_out = lambda self: len(self._outputs)
    get_sparsity_in = lambda self, k: casadi.Sparsity.dense(self._inputs[k])
    get_sparsity_out = lambda self, k: self._outputs[k]
    has_eval_buffer = lambda self: True

    def eval_buffer(self, inputs, outputs):
        pairs = zip(inputs, self._inputs, strict=True)
        given = [np.frombuffer(a) if a else np.zeros(size) for a, size in pairs]
        for room, values in zip(outputs, self._function(*given), strict=True):
            if room:
                np.frombuffer(room)[:] = np.ravel(values)
        return 0


def _by_colours(pattern, rows, columns, places):
    """CasADi's pattern of these entries, and their values from the products Jv and Jᵀu."""
    matrix = scipy.sparse.csc_array((places + 1, (rows, columns)), (pattern.m, pattern.n))
    seeds = 1.0 * (pattern.colours == np.arange(pattern.count)[:, None])
    units = 1.0 * (pattern.dense[:, None] == np.arange(pattern.m))

    def values(function, x):
        products = jax.vmap(jax.linearize(function, x)[1])(seeds)
        dense = jax.vmap(jax.vjp(function, x)[1])(units)[0]
        return jnp.append(products, dense)[matrix.data - 1]

    return casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), values


def solver(f, c, x0, **options):
    """`casadi.nlpsol` for the least f(x) with c(x) between limits."""
    rows = jaxqn.Constraint(c, equals=0)
    first = lambda x: jaxqn.init(f, x, constraints=rows, method="interior-point")
    structure = jax.eval_shape(first, x0).setup.algorithm.structure
    pattern, dense = structure.rows.pattern, casadi.Sparsity.dense
    n, m = pattern.n, pattern.m
    of_A, A = _by_colours(pattern, *pattern.entries)
    gradient = lambda weight, duals: jax.grad(lambda x: weight[0] * f(x) + duals @ c(x))
    if structure.hessian:
        i, j, places = structure.hessian.pattern.entries
        of_W, W = _by_colours(structure.hessian.pattern, i[i <= j], j[i <= j], places[i <= j])
    elif n <= _DENSE:
        of_W, W = casadi.Sparsity.upper(n), lambda g, x: jax.jacfwd(g)(x)[np.tril_indices(n)]
    else:
        of_W, options = None, options | {"hessian_approximation": "limited-memory"}
    given = {
        "grad_f": _Function(lambda x, _: jax.value_and_grad(f)(x), [n, 0], [dense(1), dense(n)]),
        "jac_g": _Function(lambda x, _: (c(x), A(c, x)), [n, 0], [dense(m), of_A]),
    }
    if of_W is not None:
        hessian = lambda x, _, weight, duals: [W(gradient(weight, duals), x)]
        given["hess_lag"] = _Function(hessian, [n, 0, 1, m], [of_W])
    values = [_Function(lambda x, g=g: [g(x)], [n], [dense(k)]) for g, k in ((f, 1), (c, m))]
    x, settings = casadi.MX.sym("x", n), {f"ipopt.{name}": a for name, a in options.items()}
    settings |= {"no_nlp_grad": True, "calc_lam_p": False}
    problem = {"x": x, "f": values[0](x), "g": values[1](x)}
    found = casadi.nlpsol("solver", "ipopt", problem, QUIET | given | settings)
    found.callbacks = given, values  # which must outlive it
    return found
