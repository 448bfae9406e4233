"""Real fits, each as (objective, start)."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

RIDGE = 1e-3


def breast_cancer():
    X, y = datasets.load_breast_cancer(return_X_y=True)

    def loss(p):
        z = X @ p[1:] + p[0]
        return jnp.mean(jnp.logaddexp(0, z) - y * z) + RIDGE / 2 * p[1:] @ p[1:]

    return loss, jnp.zeros(X.shape[1] + 1)


def _cross_entropy(logits, y):
    return jnp.mean(
        jax.nn.logsumexp(logits, axis=1) - jnp.sum(logits * np.eye(y.max() + 1)[y], axis=1)
    )


def _softmax(X, y):
    def loss(p):
        W = p.reshape(X.shape[1] + 1, -1)
        return _cross_entropy(X @ W[1:] + W[:1], y) + RIDGE / 2 * jnp.sum(W[1:] ** 2)

    return loss, jnp.zeros((X.shape[1] + 1) * (y.max() + 1))


def wine():
    return _softmax(*datasets.load_wine(return_X_y=True))


def digits():
    return _softmax(*datasets.load_digits(return_X_y=True))


def network(width=16):
    """One hidden layer on the standardised wine data."""
    X, y = datasets.load_wine(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)

    def loss(p):
        W = p.reshape(-1, width)
        return _cross_entropy(jnp.tanh(X @ W[:13] + W[13:14]) @ W[14:].T, y) + RIDGE / 2 * p @ p

    return loss, jnp.asarray(np.random.default_rng(0).normal(size=17 * width) / 4)


def decay_curve():
    """A sum of two exponentials, fitted to the response to a dose: iteration counts vary widely.

    The data are the plasma concentrations of one subject in R's `Indometh` data set.
    Returns the loss(p, y) and the measured y.
    """
    t = np.array([0.25, 0.5, 0.75, 1, 1.25, 2, 3, 4, 5, 6, 8])
    y = np.array([1.5, 0.94, 0.78, 0.48, 0.37, 0.19, 0.12, 0.11, 0.08, 0.07, 0.05])
    return lambda p, y: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2), y
