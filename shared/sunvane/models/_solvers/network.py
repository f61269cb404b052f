"""A small feed-forward neural network, with one flat vector of weights and two ways to fit it.

scikit-learn's networks have no quantile loss, and take no missing targets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints

LossGradient = Callable[[Array, Ints], Array]
"""The gradient of a loss by the network's outputs, given a batch's outputs and row numbers."""

BATCH_SIZE = 256
_NOISE_ROWS = 4096  # input noise is drawn once, and each batch takes a random slice of it
# The data that these were chosen on is not recorded.
_LEARNING_RATE = 4e-3
_RIDGE = 0.05  # weight decay of the least-squares fit


def relu(x: Array) -> Array:
    return np.asarray(np.maximum(x, 0))


@dataclass(frozen=True)
class Network:
    """An architecture: the size of each layer from input to output. The output layer is linear."""

    sizes: Sequence[int]
    activation: Callable[[Array], Array] = relu

    @property
    def weight_count(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in pairwise(self.sizes))

    def layers(self, weights: Array) -> list[tuple[Array, Array]]:
        """Each layer's matrix and bias, as views of `weights`."""
        layers, start = [], 0
        for inputs, outputs in pairwise(self.sizes):
            block = weights[start : start + (inputs + 1) * outputs].reshape(inputs + 1, outputs)
            layers.append((block[:-1], block[-1]))
            start += block.size
        return layers

    def forward(self, layers: list[tuple[Array, Array]], x: Array) -> list[Array]:
        """The values of every layer, from the input to the output."""
        values = [x]
        for matrix, bias in layers[:-1]:
            values.append(self.activation(values[-1] @ matrix + bias))
        return [*values, values[-1] @ layers[-1][0] + layers[-1][1]]

    def predict(self, weights: Array, x: Array) -> Array:
        """Row × output."""
        return self.forward(self.layers(weights), x)[-1]


def fit_adam(
    sizes: Sequence[int],
    x: Array,
    loss_gradient: LossGradient,
    steps: int,
    seed: int,
    weight_decay: float,
    input_noise: float,
) -> Array:
    """The weights of a ReLU network after `steps` batches of AdamW, with β₁ = 0.9 and β₂ = 0.99.

    Input noise and weight decay regularise it. The learning rate rises over the first tenth of the
    steps, and then falls linearly to zero.
    """
    rng, network = np.random.default_rng(seed), Network(sizes)
    weights, gradient, mean, square, work = np.zeros((5, network.weight_count), np.float32)
    layers, layer_gradients = network.layers(weights), network.layers(gradient)
    for matrix, _ in layers[:-1]:
        matrix[:] = rng.standard_normal(matrix.shape) / np.sqrt(len(matrix))
    noise = input_noise * rng.standard_normal((_NOISE_ROWS + BATCH_SIZE, sizes[0]), np.float32)
    epochs = -(-steps * BATCH_SIZE // len(x))
    order = np.concatenate([rng.permutation(len(x)) for _ in range(epochs)])
    for step, start in enumerate(rng.integers(0, _NOISE_ROWS, steps).tolist()):
        rows = order[step * BATCH_SIZE : (step + 1) * BATCH_SIZE]
        *inputs, output = network.forward(layers, x[rows] + noise[start : start + BATCH_SIZE])
        delta = loss_gradient(output, rows).astype(np.float32, copy=False)
        for depth in reversed(range(len(layers))):
            np.matmul(inputs[depth].T, delta, out=layer_gradients[depth][0])
            delta.sum(axis=0, out=layer_gradients[depth][1])
            if depth:
                delta = (delta @ layers[depth][0].T) * (inputs[depth] > 0)
        # The floor keeps idle weights out of the denormal range, where arithmetic is slow.
        gradient += np.float32(1e-12)
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (np.square(gradient, out=work) - square)
        schedule = min((step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps))
        rate = np.float32(_LEARNING_RATE * schedule)
        bias_correction = np.float32(np.sqrt(1 - 0.99 ** (step + 1)))
        np.sqrt(square, out=work)
        work += 1e-6
        weights *= 1 - rate * np.float32(weight_decay)
        weights -= np.divide(mean, work, out=work) * (rate * bias_correction)
    weights[np.abs(weights) < 1e-6] = 0
    return weights


def pinball_gradient(quantiles: Array, y: Array, levels: Array, upper_bound: Array) -> Array:
    """For quantiles that will be clipped: zero where quantile and target lie beyond the same bound."""
    y, top = y[:, None], upper_bound[:, None]
    clipped = ((quantiles <= 0) & (y <= 0)) | ((quantiles >= top) & (y >= top))
    return np.asarray(((quantiles > y) - levels) * ~clipped)


def _tanh_network(weights: Array, x: Array) -> Network:
    """One hidden layer and one output, so the number of weights gives the sizes."""
    return Network([x.shape[1], (len(weights) - 1) // (x.shape[1] + 2), 1], np.tanh)


def predict_tanh(weights: Floats, x: Floats) -> Floats:
    return _tanh_network(weights, x).predict(weights, x)[:, 0]


def initial_tanh_weights(inputs: int, hidden: int, seed: int) -> Floats:
    count = Network([inputs, hidden, 1]).weight_count
    return np.random.default_rng(seed).normal(0, 0.5 / np.sqrt(inputs), count)


def ridge_loss(weights: Floats, x: Floats, y: Floats) -> float:
    return float(np.sum((y - predict_tanh(weights, x)) ** 2) + _RIDGE * weights @ weights)


def fit_least_squares(x: Floats, y: Floats, weights: Floats, iterations: int = 40) -> Floats:
    """Lower a tanh network's `ridge_loss` by Levenberg–Marquardt, starting from `weights`.

    SciPy's `least_squares` factorises the whole Jacobian at each step. With tens of thousands of
    rows and a hundred weights, the normal equations are far quicker.
    """
    network, padded = _tanh_network(weights, x), np.column_stack([x, np.ones(len(x))]).astype("f4")
    damping, loss, identity = 1.0, ridge_loss(weights, x, y), np.eye(len(weights))
    for _ in range(iterations):
        first, (second, bias) = network.layers(weights.astype(np.float32))
        hidden = np.tanh(padded @ np.vstack(first))
        inner = padded[:, :, None] * ((1 - hidden**2) * second.T)[:, None, :]
        jacobian = np.column_stack([inner.reshape(len(x), -1), hidden, padded[:, -1]])
        residual = (y - (hidden @ second + bias)[:, 0]).astype(np.float32)
        curvature = jacobian.T @ jacobian + _RIDGE * identity
        descent = jacobian.T @ residual - _RIDGE * weights
        while damping < 1e9:
            trial = weights + np.linalg.solve(curvature + damping * identity, descent)
            if (trial_loss := ridge_loss(trial, x, y)) < loss:
                break
            damping *= 5
        else:
            break
        gain, weights, loss, damping = 1 - trial_loss / loss, trial, trial_loss, damping / 5
        if gain < 1e-5:
            break
    return weights
