"""Public fits with a sparse Jacobian, read from a folder. Each gives (residuals, x0, sparsity).

M3500 and sphere2500 are pose graphs in the format of g2o, as the jaxls repository holds them.
Ladybug-49 is problem-49-7776-pre.txt of *Bundle Adjustment in the Large*.
"""

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.problems.sparse_problems import entries, projected, relative, sparsity_of

# The weight that holds the first pose at its start.
ANCHOR = 100.0


def _graph(path, size):
    """The poses; and for each edge its ends, its measurement and the root of its information."""
    rows = {"VERTEX": [], "EDGE": []}
    for tag, *numbers in map(str.split, path.read_text().splitlines()):
        rows[tag.split("_")[0]].append(numbers)
    poses, edges = (np.array(rows[kind], float) for kind in rows)
    (i, j), upper = edges[:, :2].T.astype(int), np.triu_indices(size)
    information = np.zeros((len(edges), size, size))
    information[:, *upper] = edges[:, -len(upper[0]) :]
    roots = np.linalg.cholesky(information, upper=True)
    pattern = sparsity_of(
        np.c_[entries(np.append(i, 0), size), entries(np.append(j, 0), size)],
        size,
        len(poses) * size,
    )
    return poses[:, 1:], i, j, edges[:, 2:], roots, pattern


def _whitened(roots, misfits, drift):
    return jnp.append(jnp.sum(roots * misfits[:, None], axis=2), ANCHOR * drift)


def m3500(folder):
    x0, i, j, measured, roots, pattern = _graph(folder / "M3500.g2o", 3)

    def residuals(x):
        poses = x.reshape(-1, 3)
        misfits = relative(jnp, poses[i], poses[j]) - measured[:, :3]
        turns = jnp.arctan2(jnp.sin(misfits[:, 2]), jnp.cos(misfits[:, 2]))
        return _whitened(roots, jnp.c_[misfits[:, :2], turns], poses[0] - x0[0])

    return residuals, x0.ravel(), pattern


def _product(p, q):
    """Of quaternions whose real part comes last."""
    (u, a), (v, b) = ((r[:, :3], r[:, 3:]) for r in (p, q))
    return jnp.c_[a * v + b * u + jnp.cross(u, v), a * b - jnp.sum(u * v, axis=1, keepdims=True)]


def _rotated(q, v):
    return v + 2 * jnp.cross(q[:, :3], jnp.cross(q[:, :3], v) + q[:, 3:] * v)


def sphere2500(folder):
    """An attitude is three modified Rodrigues parameters, which turn it from its start."""
    poses, i, j, measured, roots, pattern = _graph(folder / "sphere2500.g2o", 6)
    starts, undone = Rotation.from_quat(poses[:, 3:]), Rotation.from_quat(measured[:, 3:7]).inv()
    starts, undone, x0 = starts.as_quat(), undone.as_quat(), np.pad(poses[:, :3], ((0, 0), (0, 3)))

    def residuals(x):
        places, turns = jnp.split(x.reshape(-1, 6), 2, axis=1)
        squares = jnp.sum(turns**2, axis=1, keepdims=True)
        attitudes = _product(starts, jnp.c_[2 * turns, 1 - squares] / (1 + squares))
        back = attitudes[i] * np.array([-1, -1, -1, 1])
        shifts = _rotated(undone, _rotated(back, places[j] - places[i]) - measured[:, :3])
        twists = _product(undone, _product(back, attitudes[j]))
        misfits = jnp.c_[shifts, 2 * jnp.sign(twists[:, 3:]) * twists[:, :3]]
        return _whitened(roots, misfits, x[:6] - x0[0])

    return residuals, x0.ravel(), pattern


def ladybug(folder):
    numbers = np.array((folder / "problem-49-7776-pre.txt").read_text().split(), float)
    (cameras, _, count), rest = numbers[:3].astype(int), numbers[3:]
    views, x0 = rest[: 4 * count].reshape(-1, 4), rest[4 * count :]
    camera, point = views[:, :2].T.astype(int)

    def residuals(x):
        rig, scene = x[: 9 * cameras].reshape(-1, 9), x[9 * cameras :].reshape(-1, 3)
        return (projected(jnp, rig[camera], scene[point]) - views[:, 2:]).ravel()

    read = np.c_[entries(camera, 9), entries(point, 3, 9 * cameras)]
    return residuals, x0, sparsity_of(read, 2, x0.size)
