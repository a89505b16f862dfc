"""A change of coordinates that straightens funnels and the ridges of non-centred hierarchies.

In both, one scale parameter h stretches many other latents, so no fixed metric suits all its
values. A layer lets those latents y follow h along the flow dy/dh = rate (y - anchor). A
rate of 1 or -1 turns a centred hierarchy into a non-centred one or back, and a rate between is the
partial centring of Gorinova, Moore and Hoffman. The y are coordinates along orthonormal axes, so
that data which inform only some combinations of the latents can have those rescaled alone.

A scale often matters at one end of its range only. A second, bent layer on the same h runs its flow
for the time sqrt(h^2 + bend^2) - bend, which adds to the rate on one side and takes from the other.
Adding h to that time, or taking it away, confines the change to one side.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import TINY, Array
from .gaussian import DENSE_SIZE
from .layout import Layout

MOST_LAYERS = 6  # a straight and a bent one for each of three scales
SMALL_SITE = 4  # numbers; scale parameters are looked for in sites no larger
MOST_HYPERS = 12  # tried, each at the cost of a regression


def candidate_hypers(layout: Layout) -> list[int]:
    small = [part for part in layout.slices.values() if part.stop - part.start <= SMALL_SITE]
    hypers = [k for part in sorted(small, key=lambda p: p.stop - p.start) for k in np.r_[part]]
    return hypers[:MOST_HYPERS] if layout.size > 1 else []


class Layer(NamedTuple):
    """`xp` is NumPy or jax.numpy. Points are rows."""

    hyper: Array  # picks out h, which the layer leaves alone
    centre: Array
    axes: Array  # orthonormal columns; none stands for the coordinates themselves
    rate: Array
    anchor: Array  # the y that stays where it is
    bend: Any = 0.0
    side: Any = 0.0  # the sign of h where a bent layer acts; 0 for both

    def time(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """How long each point flows, and the derivative of that in h, as columns."""
        h = ((z - self.centre) * self.hyper).sum(axis=1, keepdims=True)
        arc = xp.sqrt(h * h + self.bend**2 + TINY)
        bent, pace = arc - self.bend + self.side * h, h / arc + self.side
        return xp.where(self.bend > 0, bent, h), xp.where(self.bend > 0, pace, 1.0)

    def _along(self, v: Any) -> Any:
        return v @ self.axes if self.axes.size else v

    def _back(self, v: Any) -> Any:
        return v @ self.axes.T if self.axes.size else v

    def flow(self, z: Any, gradient: Any, sign: Any, xp: Any = np) -> tuple[Any, Any]:
        """Forward from the straight coordinates with `sign` 1, or back to them with -1.

        Any gradient of the log density comes with it, in the new coordinates and with the Jacobian.
        """
        time, pace = self.time(z, xp)
        y, growth = self._along(z - self.centre) - self.anchor, xp.exp(sign * time * self.rate)
        moved = z + self._back(y * growth - y)
        if gradient is None:
            return moved, None
        slope = self._along(gradient)
        pull = (self.rate * (y * slope + 1)).sum(axis=1, keepdims=True)
        change = self._back(slope / growth - slope) - sign * pace * pull * self.hyper
        return moved, gradient + change

    def log_volume(self, z: Any, xp: Any = np) -> Any:
        """log |dz / du|, from the point in either coordinates."""
        return self.time(z, xp)[0][:, 0] * self.rate.sum()


Rescaling = tuple[Layer, ...]  # in the order that leads from z to the straight coordinates u


def straightened(layers: Rescaling, z: Array, gradient: Any = None) -> tuple[Array, Array, Array]:
    """u, the gradient of the log density of u, and log |dz / du|."""
    log_volume = np.zeros(len(z))
    for layer in layers:
        log_volume += layer.log_volume(z)
        z, gradient = layer.flow(z, gradient, -1.0)
    return z, gradient, log_volume


def restored(layers: Rescaling, u: Array) -> Array:
    for layer in reversed(layers):
        u = layer.flow(u, None, 1.0)[0]
    return u


class Stack(NamedTuple):
    """Layers in arrays of a fixed size, so that one compiled program serves any rescaling."""

    layers: Layer
    depth: Any

    def _layer(self, number: Any) -> Layer:
        return Layer._make(field[number] for field in self.layers)

    def restore(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """z, and log |dz / du|."""

        def outward(done: Any, both: Any) -> Any:
            layer, (u, log_volume) = self._layer(self.depth - 1 - done), both
            return layer.flow(u, None, 1.0, jnp)[0], log_volume + layer.log_volume(u, jnp)

        return jax.lax.fori_loop(0, self.depth, outward, (u, jnp.zeros(len(u))))

    def pull_back(self, z: jax.Array, gradient: jax.Array) -> jax.Array:
        def inward(number: Any, both: Any) -> Any:
            return self._layer(number).flow(both[0], both[1], -1.0, jnp)

        return jax.lax.fori_loop(0, self.depth, inward, (z, gradient))[1]


def stacked(layers: Rescaling, size: int) -> Stack:
    """All layers have equally many axes: one for each latent, unless those are very many."""
    rank = layers[0].axes.shape[1] if layers else size * (size <= DENSE_SIZE)
    shapes = [(size,), (size,), (size, rank), (rank or size,), (rank or size,), (), ()]
    fields = Layer._make(np.zeros((MOST_LAYERS, *shape)) for shape in shapes)
    for number, layer in enumerate(layers):
        for field, value in zip(fields, layer, strict=True):
            field[number] = value
    return Stack(fields, np.int64(len(layers)))
