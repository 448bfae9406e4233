"""Orders that make a narrow band of a KKT matrix."""

import numpy as np
from scipy.sparse import csgraph, csr_array


def by_levels(graph: csr_array) -> np.ndarray:
    """Breadth first from an end of each connected part (Cuthill and McKee)."""
    size, (count, parts) = graph.shape[0], csgraph.connected_components(graph, directed=False)
    order = np.argsort(parts, kind="stable")
    for _ in range(3):  # each search begins where the last has ended
        ends = order[np.cumsum(np.bincount(parts)) - 1]
        starts = np.append(graph.indptr, [graph.nnz + count])
        rooted = csr_array((np.ones(starts[-1]), np.append(graph.indices, ends), starts))
        rooted.resize((size + 1, size + 1))
        order = csgraph.breadth_first_order(rooted, size, return_predecessors=False)[1:]
        order = order[np.argsort(parts[order], kind="stable")]
    return order.astype(np.int32)


def paired(order: np.ndarray, n: int, i: np.ndarray, j: np.ndarray) -> list[np.ndarray]:
    """`order` and its reverse, changed so that each constraint follows its own variable.

    There are none unless the constraints can be solved in turn, as dynamics give each state. One
    of the two is then Riccati's recursion. (i, j) are the entries, and variables come before n.
    """
    own = _own_variables(csr_array((np.ones(np.sum(i >= n)), (i[i >= n] - n, j[i >= n]))))
    if own.size < order.size - n or np.any(own < 0):
        return []
    ranks = [sign * np.argsort(order).astype(float) for sign in (1, -1)]
    for rank in ranks:
        rank[own] = np.minimum(rank[own], rank[n:] - 0.5)
    return [np.argsort(rank, kind="stable") for rank in ranks]


def _own_variables(A: csr_array) -> np.ndarray:
    """A variable in only one row belongs to it, and then that row is left out. −1 is for none."""
    counts = np.bincount(A.indices)
    sums = np.bincount(A.indices, A.tocoo().row).astype(int)  # of one row, its index
    own, ready = np.full(A.shape[0], -1), np.flatnonzero(counts == 1).tolist()
    for variable in ready:
        if counts[variable] == 1:
            own[row := sums[variable]] = variable
            others = A.indices[A.indptr[row] : A.indptr[row + 1]]
            counts[others], sums[others] = counts[others] - 1, sums[others] - row
            ready += others[counts[others] == 1].tolist()
    return own
