"""The effect handler that feeds a model's latent sites from one flat coordinate vector."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import apply_stack

from ..errors import MISMCError
from .bounds import in_logs
from .coordinates import constrain, from_normal, is_foreign, log_volume, unwrapped
from .data import BoundModel, as_array
from .layout import Layout, Shape


class Mark:
    """Values made inside a `scan` body can leave it only as sites. These tell ours apart."""

    ANY, PRIOR, DRAW = "<mismc:", "<mismc:prior>", "<mismc:draw>"
    EXCESS, VOLUME, SCOPE = "<mismc:excess>", "<mismc:volume>", "<mismc:scope>"


def refuse_unsupported(site: dict[str, Any]) -> None:
    """Raise for the kinds of statement that have no place in a fixed posterior."""
    name = site.get("name")
    if site["type"] == "param" and str(name).endswith("$params"):
        raise MISMCError(
            f"The Flax or Equinox module {str(name).removesuffix('$params')!r} is registered with "
            "numpyro.param, even where its weights have priors. Sample one array of weights and "
            "unflatten it into the module: docs/models.md has the recipe."
        )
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
    if isinstance(prior, dist.ImproperUniform) and name.endswith("_unwrapped"):
        raise MISMCError(
            f"CircularReparam spreads site {name.removesuffix('_unwrapped')!r} over the whole real "
            "line, so the evidence is undefined. Drop that reparameterisation: fit needs none."
        )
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


class Scoped(handlers.substitute):
    """A substitution that knows the full name of a site inside `scan` or `cond`.

    Their bodies are hidden from the handlers around them, so a `scope` renames their sites only
    afterwards. A probe sent ahead of the body shows what prefix they will get.
    """

    def __init__(self, value_of: Callable[[str, dict[str, Any]], Any]) -> None:
        self._prefix, self._probes = "", 0
        super().__init__(substitute_fn=lambda site: value_of(self._prefix + site["name"], site))

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow":
            self._probes += 1
            name = f"{Mark.SCOPE}{self._probes}"
            probe = apply_stack({"type": "deterministic", "name": name, "value": 0.0})
            self._prefix = probe["name"].removesuffix(name)
        if msg["type"] == "sample" and msg["is_observed"]:
            msg["value"] = as_array(msg["value"])
        if msg["type"] in ("sample", "control_flow"):
            super().process_message(msg)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow":
            self._prefix = ""


class Latents(Scoped):
    """Give each latent site the value that its slice of `z` stands for.

    A site that `layout` does not hold gets zeros, and `shapes` then tells the true layout.
    With `fresh = (key, keep)`, sites that are not standard normal in z are drawn from their
    prior wherever `keep` is False. With `audited`, each site records log |d value / dz|.
    A NumPyro handler can return nothing, so what it finds stays in five fields for `Tracer`.
    """

    def __init__(
        self,
        z: jax.Array,
        layout: Layout,
        model: BoundModel,
        fresh: tuple[jax.Array, jax.Array] | None = None,
        audited: bool = False,
    ) -> None:
        super().__init__(self._value)
        self.z, self.layout, self.model, self.fresh, self.audited = z, layout, model, fresh, audited
        self.shapes: dict[str, Shape] = {}
        self.value_shapes: dict[str, Shape] = {}
        self.marked: set[str] = set()  # sites whose prior density is not the standard normal
        self.foreign: set[str] = set()  # those of them whose distribution is not NumPyro's own
        self._steps: Shape = ()  # (length,) inside a scan
        self._step: Any = ()

    def process_message(self, msg: dict[str, Any]) -> None:
        refuse_unsupported(msg)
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

    def _value(self, name: str, site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["value"] is not None:
            return None
        prior = unwrapped(site["fn"])
        _refuse_prior(name, prior)
        shape = tuple(site["kwargs"]["sample_shape"]) + site["fn"].shape()
        self.value_shapes[name] = self._steps + shape
        if name in self.model.general:
            return self._general(name, site["fn"], shape)
        if (to_value := from_normal(prior)) is None:
            return self._constrained(name, site, shape)
        z = self._slice(self.z, name, shape)
        if self.audited:
            numpyro.deterministic(Mark.VOLUME + name, log_volume(prior, z))
        return jnp.broadcast_to(to_value(z), shape)

    def _constrained(self, name: str, site: dict[str, Any], shape: Shape) -> Any:
        prior = unwrapped(site["fn"])
        transform = _bijection(name, prior)
        z = self._slice(self.z, name, tuple(transform.inverse_shape(shape)))
        if self.fresh is not None:
            key = jax.random.fold_in(self.fresh[0], zlib.crc32(name.encode()))
            key = jax.random.fold_in(key, self._step) if self._steps else key
            if (exact := in_logs(prior)) is not None:
                drawn = exact.draw(key, z.shape)
            else:
                drawn = transform.inv(site["fn"].sample(key, tuple(site["kwargs"]["sample_shape"])))
            z = jnp.where(self._slice(self.fresh[1], name, z.shape), z, drawn)
            numpyro.deterministic(Mark.DRAW + name, z)
        value, density = constrain(prior, transform, z)
        self.marked.add(name)
        if is_foreign(prior):
            self.foreign.add(name)
        numpyro.deterministic(Mark.PRIOR + name, density)
        if self.audited:
            numpyro.deterministic(Mark.VOLUME + name, transform.log_abs_det_jacobian(z, value))
        return value

    def _general(self, name: str, prior: dist.Distribution, shape: Shape) -> Any:
        """Trust `log_prob` alone. z is standard normal, and the likelihood makes up the rest."""
        transform = _bijection(name, prior)
        z = self._slice(self.z, name, tuple(transform.inverse_shape(shape)))
        free = jnp.sinh(z)  # which reaches any scale of prior within a few units of z
        value = transform(free)
        volume = transform.log_abs_det_jacobian(free, value).sum() + jnp.log(jnp.cosh(z)).sum()
        excess = prior.log_prob(value).sum() + volume - dist.Normal().log_prob(z).sum()
        numpyro.deterministic(Mark.EXCESS + name, jnp.where(jnp.isnan(excess), -jnp.inf, excess))
        if self.audited:
            numpyro.deterministic(Mark.VOLUME + name, volume)
        return value


def _bijection(name: str, prior: dist.Distribution) -> Any:
    try:
        return dist.biject_to(prior.support)
    except NotImplementedError:
        raise MISMCError(
            f"Site {name!r} has the support {prior.support}, which NumPyro cannot map to real "
            "space. Write it as a function of unconstrained latents."
        ) from None
