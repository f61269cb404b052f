"""A perceptron with one hidden layer, fitted by Levenberg–Marquardt.

SciPy's `least_squares` factorises the whole Jacobian at each step. With tens of thousands of rows
and a hundred weights, the normal equations are far quicker.
"""

import numpy as np

from sunvane.core.arrays import Array, Floats

_DECAY = 0.05


def _layers(weights: Array, inputs: int) -> tuple[Array, Array, Array]:
    hidden = (len(weights) - 1) // (inputs + 2)
    return (
        weights[: -hidden - 1].reshape(inputs + 1, hidden),
        weights[-hidden - 1 : -1],
        weights[-1],
    )


def respond(weights: Floats, x: Floats) -> Floats:
    first, second, bias = _layers(weights, x.shape[1])
    return np.asarray(np.tanh(x @ first[:-1] + first[-1]) @ second + bias)


def initial(inputs: int, hidden: int, seed: int) -> Floats:
    return np.random.default_rng(seed).normal(0, 0.5 / np.sqrt(inputs), (inputs + 2) * hidden + 1)


def loss(weights: Floats, x: Floats, y: Floats) -> float:
    return float(np.sum((y - respond(weights, x)) ** 2) + _DECAY * weights @ weights)


def train(x: Floats, y: Floats, weights: Floats, iterations: int = 40) -> Floats:
    """Lower the squared error, with a little weight decay, from the given weights."""
    padded = np.column_stack([x, np.ones(len(x))]).astype(np.float32)
    damping, current, identity = 1.0, loss(weights, x, y), np.eye(len(weights))
    for _ in range(iterations):
        first, second, bias = _layers(weights.astype(np.float32), x.shape[1])
        hidden = np.tanh(padded @ first)
        inner = padded[:, :, None] * ((1 - hidden**2) * second)[:, None, :]
        jacobian = np.column_stack([inner.reshape(len(x), -1), hidden, padded[:, -1]])
        residual = (y - (hidden @ second + bias)).astype(np.float32)
        curvature = jacobian.T @ jacobian + _DECAY * identity
        slope = jacobian.T @ residual - _DECAY * weights
        while damping < 1e9:
            trial = weights + np.linalg.solve(curvature + damping * identity, slope)
            if (found := loss(trial, x, y)) < current:
                break
            damping *= 5
        else:
            break
        gain, weights, current, damping = 1 - found / current, trial, found, damping / 5
        if gain < 1e-5:
            break
    return weights
