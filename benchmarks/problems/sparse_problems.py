"""Large fits with a sparse Jacobian, made from seeds. Each gives (residuals, x0, sparsity)."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse


def sparsity_of(columns, rows_each, n):
    """For groups of `rows_each` residuals, each of which reads one row of `columns`."""
    columns = np.repeat(columns, rows_each, axis=0)
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, columns.ravel())), (len(columns), n))


def entries(blocks, width, first=0):
    return first + width * blocks[:, None] + np.arange(width)


def relative(xp, a, b):
    """The pose b as seen from the pose a."""
    dx, dy, c, s = b[:, 0] - a[:, 0], b[:, 1] - a[:, 1], xp.cos(a[:, 2]), xp.sin(a[:, 2])
    return xp.stack([c * dx + s * dy, c * dy - s * dx, b[:, 2] - a[:, 2]], axis=1)


def pose_graph(poses=3500, seed=0):
    """A walk on a grid of streets, with odometry and a closure wherever it meets its own track."""
    rng = np.random.default_rng(seed)
    side, true, seen, edges = int(poses**0.5 / 3), np.zeros((poses, 3)), {}, []
    for k in range(1, poses):
        while True:
            heading = true[k - 1, 2] + np.pi / 2 * rng.choice([-1, 0, 1], p=[0.15, 0.7, 0.15])
            place = np.round(true[k - 1, :2] + [np.cos(heading), np.sin(heading)])
            if np.abs(place).max() <= side:
                break
        true[k] = *place, heading
        edges += [(seen[tuple(place)], k)] if tuple(place) in seen else []
        seen[tuple(place)] = k
    i, j = np.array([(k - 1, k) for k in range(1, poses)] + edges).T
    sigma = np.array([0.05, 0.05, 0.01])
    measured = relative(np, true[i], true[j]) + sigma * rng.normal(size=(len(i), 3))
    x0 = np.zeros((poses, 3))
    for k, (dx, dy, turn) in enumerate(measured[: poses - 1]):
        c, s = np.cos(x0[k, 2]), np.sin(x0[k, 2])
        x0[k + 1] = x0[k] + [c * dx - s * dy, s * dx + c * dy, turn]

    def residuals(x):
        x = x.reshape(-1, 3)
        misfit = (relative(jnp, x[i], x[j]) - measured) / sigma
        return jnp.append(misfit, x[0] / sigma)

    read = np.c_[entries(np.append(i, 0), 3), entries(np.append(j, 0), 3)]
    return residuals, x0.ravel(), sparsity_of(read, 3, x0.size)


def projected(xp, cameras, points):
    """By Rodrigues's rotation, a shift, a focal length and two terms of radial distortion."""
    angle = xp.linalg.norm(cameras[:, :3], axis=1, keepdims=True)
    axis, c, s = cameras[:, :3] / angle, xp.cos(angle), xp.sin(angle)
    along = xp.sum(axis * points, axis=1, keepdims=True) * axis
    seen = c * points + s * xp.cross(axis, points) + (1 - c) * along + cameras[:, 3:6]
    image = -seen[:, :2] / seen[:, 2:]
    square = xp.sum(image**2, axis=1, keepdims=True)
    return cameras[:, 6:7] * (1 + cameras[:, 7:8] * square + cameras[:, 8:] * square**2) * image


def bundle_adjustment(points=3350, cameras=50, seed=0):
    """Each point is seen by five neighbouring cameras. The scene may still be moved and scaled."""
    rng = np.random.default_rng(seed)
    scene, rig = rng.uniform(-2, 2, (points, 3)), np.zeros((cameras, 9))
    rig[:, :3] = 0.2 * rng.normal(size=(cameras, 3)) + np.outer(
        np.linspace(-2, 2, cameras), [0, 1, 0]
    )
    rig[:, 3:] = [0, 0, -8, 500, 0, 0] + rng.normal(size=(cameras, 6)) * [1, 1, 1, 30, 0.05, 0.01]
    point = np.repeat(np.arange(points), 5)
    camera = (rng.integers(cameras, size=(points, 1)) + 2 * np.arange(5)).ravel() % cameras
    pixels = projected(np, rig[camera], scene[point]) + rng.normal(size=(len(point), 2))
    rig += rng.normal(size=rig.shape) * np.repeat([0.02, 0.1, 10, 0.01], [3, 3, 1, 2])
    x0 = np.append(rig, scene + 0.1 * rng.normal(size=scene.shape))

    def residuals(x):
        rig, scene = x[: 9 * cameras].reshape(-1, 9), x[9 * cameras :].reshape(-1, 3)
        return (projected(jnp, rig[camera], scene[point]) - pixels).ravel()

    read = np.c_[entries(camera, 9), entries(point, 3, 9 * cameras)]
    return residuals, x0, sparsity_of(read, 2, x0.size)
