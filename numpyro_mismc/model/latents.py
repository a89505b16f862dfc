"""The effect handler that feeds a model's latent sites from one flat coordinate vector."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from ..errors import MISMCError
from .coordinates import constrain, from_normal, unwrapped
from .data import as_array
from .layout import Layout, Shape

# Values made inside a `scan` body can leave it only as sites. These marks tell ours apart.
PRIOR_MARK = "<mismc:prior>"
DRAW_MARK = "<mismc:draw>"


def refuse_unsupported(site: dict[str, Any]) -> None:
    """Raise for the kinds of statement that have no place in a fixed posterior."""
    name = site.get("name")
    if site["type"] in ("param", "mutable"):
        raise MISMCError(
            f"Site {name!r} is a numpyro.{site['type']}, which has no prior. Use numpyro.sample "
            "with a prior, or a constant."
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise MISMCError(
            f"Plate {name!r} subsamples, which makes the likelihood random. Remove subsample_size."
        )
    if site["type"] == "prng_key" and site["kwargs"]["rng_key"] is None:
        raise MISMCError(
            "The model calls numpyro.prng_key(), whose noise cannot be shared between levels. "
            "Draw the noise with numpyro.sample or mismc.fields."
        )


def _refuse_prior(name: str, prior: dist.Distribution) -> None:
    if isinstance(prior, dist.ImproperUniform | dist.MaskedDistribution):
        raise MISMCError(
            f"Site {name!r} has an improper or masked prior, so the evidence is undefined. Give "
            "it a proper prior; for missing data, mask the observed site with handlers.mask."
        )
    if isinstance(prior, dist.Delta):
        raise MISMCError(f"Site {name!r} is a point mass. Use numpyro.deterministic.")
    if prior.support is not None and prior.support.is_discrete:
        raise MISMCError(
            f"Site {name!r} is a discrete latent. Sum it out of the likelihood (for example with "
            "dist.MixtureSameFamily), or derive it from a Uniform latent by thresholding."
        )


class Latents(handlers.substitute):
    """Give each latent site the value that its slice of `z` stands for.

    A site that `layout` does not hold gets zeros, and `shapes` then tells the true layout.
    With `fresh = (key, keep)`, sites that are not standard normal in z are drawn from their
    prior wherever `keep` is False.
    """

    def __init__(
        self,
        z: jax.Array,
        layout: Layout,
        centred: bool,
        fresh: tuple[jax.Array, jax.Array] | None = None,
    ) -> None:
        super().__init__(substitute_fn=self._value)
        self.z, self.layout, self.centred, self.fresh = z, layout, centred, fresh
        self.hierarchical = False  # some site has a choice between centred and non-centred
        self.shapes: dict[str, Shape] = {}
        self.value_shapes: dict[str, Shape] = {}
        self.marked: set[str] = set()  # sites whose prior density is not the standard normal
        self._steps: Shape = ()  # (length,) inside a scan
        self._step: Any = ()

    def process_message(self, msg: dict[str, Any]) -> None:
        refuse_unsupported(msg)
        if msg["type"] == "sample" and msg["is_observed"]:
            msg["value"] = as_array(msg["value"])
        if msg["type"] == "control_flow" and "scan" in msg["fn"].__name__:
            msg["args"] = self._counting_steps(*msg["args"])
        super().process_message(msg)

    def _counting_steps(self, body: Any, init: Any, xs: Any, length: Any, reverse: Any) -> Any:
        """The arguments of a scan whose body tells this handler which step it is on."""
        length = len(jax.tree.leaves(xs)[0]) if length is None else length

        def counted(carry: Any, item: Any) -> Any:
            self._steps, self._step = (length,), item[0]
            try:
                return body(carry, item[1])
            finally:
                self._steps, self._step = (), ()

        return counted, init, (jnp.arange(length), xs), length, reverse

    def _slice(self, flat: jax.Array, name: str, shape: Shape) -> jax.Array:
        self.shapes[name] = self._steps + shape
        if self.layout.shapes.get(name) != self.shapes[name]:
            return jnp.zeros(shape, flat.dtype)
        whole = self.layout.site(flat, name)
        return whole[self._step] if self._steps else whole

    def _value(self, site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["value"] is not None:
            return None
        name, prior = site["name"], unwrapped(site["fn"])
        _refuse_prior(name, prior)
        sample_shape = tuple(site["kwargs"]["sample_shape"])
        shape = sample_shape + site["fn"].shape()
        self.value_shapes[name] = self._steps + shape
        to_value = from_normal(prior)
        # Traced parameters may be constants after all. Either choice is right for those too.
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(prior))
        dependent = traced and bool(self.shapes or self._steps)
        self.hierarchical |= dependent and to_value is not None
        if to_value is not None and not (dependent and self.centred):
            return jnp.broadcast_to(to_value(self._slice(self.z, name, shape)), shape)
        try:
            transform = dist.biject_to(prior.support)
        except NotImplementedError:
            raise MISMCError(
                f"Site {name!r} has the support {prior.support}, which NumPyro cannot map to real "
                "space. Write it as a function of unconstrained latents."
            ) from None
        z = self._slice(self.z, name, tuple(transform.inverse_shape(shape)))
        if self.fresh is not None:
            key = jax.random.fold_in(self.fresh[0], zlib.crc32(name.encode()))
            key = jax.random.fold_in(key, self._step) if self._steps else key
            drawn = transform.inv(site["fn"].sample(key, sample_shape))
            z = jnp.where(self._slice(self.fresh[1], name, z.shape), z, drawn)
            numpyro.deterministic(DRAW_MARK + name, z)
        value, density = constrain(prior, transform, z)
        self.marked.add(name)
        numpyro.deterministic(PRIOR_MARK + name, density)
        return value
