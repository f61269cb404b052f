"""A small feed-forward network, trained by Adam on any loss.

scikit-learn's networks know only squared error, and neither weights nor missing targets.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from sunvane.core.arrays import Array, Ints

Slope = Callable[[Array, Ints], Array]
"""The loss's gradient, given the outputs for some rows and those rows' numbers."""


def _layers(weights: Array, sizes: Sequence[int]) -> list[tuple[Array, Array]]:
    layers, at = [], 0
    for inputs, outputs in pairwise(sizes):
        block = weights[at : at + (inputs + 1) * outputs].reshape(inputs + 1, outputs)
        layers.append((block[:-1], block[-1]))
        at += block.size
    return layers


def respond(weights: Array, sizes: Sequence[int], x: Array) -> Array:
    *hidden, (last, bias) = _layers(weights.astype(np.float32, copy=False), sizes)
    for matrix, shift in hidden:
        x = np.maximum(x @ matrix + shift, 0)
    return np.asarray(x @ last + bias)


def train(
    x: Array,
    sizes: Sequence[int],
    slope: Slope,
    steps: int,
    seed: int,
    rate: float = 4e-3,
    decay: float = 0.1,
    noise: float = 0.0,
    batch: int = 256,
) -> Array:
    """Weights after `steps` batches. `noise` on the inputs and `decay` keep it from learning by rote."""
    rng = np.random.default_rng(seed)
    weights = np.zeros(sum((a + 1) * b for a, b in pairwise(sizes)), np.float32)
    gradient, mean, square, work = (np.zeros_like(weights) for _ in range(4))
    layers, slopes = _layers(weights, sizes), _layers(gradient, sizes)
    for matrix, _ in layers[:-1]:
        matrix[:] = rng.standard_normal(matrix.shape) / np.sqrt(len(matrix))
    shakes = noise * rng.standard_normal((4096 + batch, sizes[0]), np.float32)
    order = np.concatenate([rng.permutation(len(x)) for _ in range(-(-steps * batch // len(x)))])
    for step, start in enumerate(rng.integers(0, 4096, steps).tolist()):
        rows = order[step * batch : (step + 1) * batch]
        inputs = [x[rows] + shakes[start : start + batch]]
        for matrix, shift in layers[:-1]:
            inputs.append(np.maximum(inputs[-1] @ matrix + shift, 0))
        back = slope(inputs[-1] @ layers[-1][0] + layers[-1][1], rows).astype(
            np.float32, copy=False
        )
        for depth in reversed(range(len(layers))):
            np.matmul(inputs[depth].T, back, out=slopes[depth][0])
            back.sum(axis=0, out=slopes[depth][1])
            if depth:
                back = (back @ layers[depth][0].T) * (inputs[depth] > 0)
        # The floor keeps idle weights out of the denormal range, where arithmetic is slow.
        gradient += np.float32(1e-12)
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (np.square(gradient, out=work) - square)
        pace = np.float32(rate * min((step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps)))
        np.sqrt(square, out=work)
        work += 1e-6
        weights *= 1 - pace * np.float32(decay)
        weights -= np.divide(mean, work, out=work) * (
            pace * np.float32(np.sqrt(1 - 0.99 ** (step + 1)))
        )
    weights[np.abs(weights) < 1e-6] = 0
    return weights


def pinball_slope(quantiles: Array, y: Array, levels: Array, top: Array) -> Array:
    """For quantiles that will be clipped: one beyond a bound that the reading also meets costs nothing."""
    y, top = y[:, None], top[:, None]
    idle = ((quantiles <= 0) & (y <= 0)) | ((quantiles >= top) & (y >= top))
    return np.asarray(((quantiles > y) - levels) * ~idle)
