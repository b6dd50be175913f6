"""A small neural network in NumPy. At this size, torch spends most of its time on overhead."""

from collections.abc import Callable

import numpy as np

from eh_aoi_env.arrays import Singles

_BETAS = (0.9, 0.99)  # The decay rates of Adam's two moving averages.


class Perceptron:
    """Two hidden layers of ReLUs and one output, which starts near 0. It learns by Adam.

    Args:
        inputs: The number of input features.
        width: The units in each hidden layer.
        rng: Draws the starting weights.

    Attributes:
        parameters: All the weights and biases in one row.
        layers: Views of them: each layer's weights, shaped (inputs, outputs), then its biases.
    """

    def __init__(self, inputs: int, width: int, rng: np.random.Generator) -> None:
        self._shapes = [(inputs, width), (width,), (width, width), (width,), (width, 1), (1,)]
        limits = np.repeat([inputs**-0.5, width**-0.5, 0.01 * width**-0.5], 2)
        drawn = map(rng.uniform, -limits, limits, self._shapes)
        self.parameters = np.concatenate([each.ravel() for each in drawn], dtype=np.float32)
        self._mean, self._square = np.zeros((2, len(self.parameters)), np.float32)
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes]).tolist()
        self._updates = 0

    @property
    def layers(self) -> list[Singles]:
        """Views of `parameters`."""
        spans = zip([0, *self._ends], self._ends, self._shapes, strict=False)
        return [self.parameters[start:end].reshape(shape) for start, end, shape in spans]

    def __call__(self, inputs: Singles) -> Singles:
        """The outputs, shaped (...), for inputs shaped (..., features)."""
        return self._forward(inputs.reshape(-1, inputs.shape[-1]))[-1].reshape(inputs.shape[:-1])

    def gradient(self, inputs: Singles, slopes: Callable[[Singles], Singles]) -> Singles:
        """The gradient of a loss with respect to `parameters`, by backpropagation.

        Args:
            inputs: Shaped (batch, features).
            slopes: Maps the outputs, shaped (batch,), to the loss's derivative in each.
        """
        *hidden, outputs = self._forward(inputs)
        back, ones, parts = slopes(outputs[:, 0])[:, None], np.ones(len(inputs), np.float32), []
        for weights, below in zip(self.layers[-2::-2], hidden[::-1], strict=True):
            parts += [ones @ back, (below.T @ back).ravel()]
            if below is not inputs:
                back = back.dot(weights.T)
                back *= below > 0
        return np.concatenate(parts[::-1])

    def descend(self, inputs: Singles, slopes: Callable[[Singles], Singles], rate: float) -> None:
        """Take one step of Adam against `gradient`, with the learning rate `rate`."""
        gradient = self.gradient(inputs, slopes)
        self._updates += 1
        fast, slow = ((1 - beta) / (1 - beta**self._updates) for beta in _BETAS)
        self._mean += fast * (gradient - self._mean)
        self._square += slow * (gradient**2 - self._square)
        self._mean[np.abs(self._mean) < 1e-15] = 0  # Subnormal numbers are slow.
        self._square += 1e-20
        self.parameters -= rate * self._mean / np.sqrt(self._square)

    def _forward(self, inputs: Singles) -> list[Singles]:
        values, layers = [inputs], self.layers
        for weights, biases in zip(layers[::2], layers[1::2], strict=True):
            values.append(values[-1] @ weights)
            values[-1] += biases
            if biases is not layers[-1]:
                np.maximum(values[-1], 0, out=values[-1])
        return values
