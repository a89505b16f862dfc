"""The methods, as frozen dataclasses that carry their options, and the checks of any option."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, TypeVar

from .errors import OptionError


def require_choice(name: str, value: object, valid: Sequence[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in valid):
        raise OptionError(f"`{name}` must be one of {list(valid)}, not {value!r}.")


def require_positive(name: str, value: Any, below: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        bound = "" if below == math.inf else f" below {below:g}"
        raise OptionError(f"`{name}` must be a positive number{bound}, not {value!r}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"`{name}` must be a whole number, at least {least}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Method:
    """Options of every method.

    Attributes:
        reference: Where tempering starts: a fit to the start level's posterior, or the prior.
        raise_start: Whether the pilot may start above the declared level.
        quasi_random: Whether to draw scrambled Sobol points where no tempering is needed. By
            default they are used if the pilot measures a gain.
        recycle: Whether every state of a Markov chain counts as a particle, or only the last.
    """

    name: ClassVar[str]
    reference: Literal["fitted", "prior"] = "fitted"
    raise_start: bool = True
    quasi_random: bool | None = None
    recycle: bool = True

    def __post_init__(self) -> None:
        require_choice("reference", self.reference, ("fitted", "prior"))
        require_choice("raise_start", self.raise_start, (True, False))
        require_choice("quasi_random", self.quasi_random, (None, True, False))
        require_choice("recycle", self.recycle, (True, False))

    @property
    def draws_indices(self) -> bool:
        """Whether every island draws its index, from a distribution that the pilot fixes."""
        return False

    @property
    def needs_independent_draws(self) -> bool:
        """Whether the estimator's own randomisation rules out Sobol points."""
        return self.draws_indices

    @property
    def allows_chains(self) -> bool:
        """Whether Markov chains on the start level may serve as the reference."""
        return self.reference == "fitted"

    @property
    def allows_sobol(self) -> bool:
        return self.quasi_random is not False and not self.needs_independent_draws


@dataclass(frozen=True, kw_only=True)
class RMISMC(Method):
    """Randomized multi-index SMC (Liang, Yang, Cotter and Law).

    Attributes:
        allocation: "stratified" fixes the counts of common indices and randomises only whether
            rare ones run. "multinomial" draws every island's index, as in the paper.
        truncate_slow: Whether a run to `tol` may leave a small, reported bias where the variance
            falls barely faster than the cost grows. That is then many times faster.
        extrapolate: Whether a dear solver's predictions may be extrapolated from level to level,
            where its error is seen to be a power of the step. The limit is the same.
    """

    name = "rmismc"
    allocation: Literal["stratified", "multinomial"] = "stratified"
    truncate_slow: bool = True
    extrapolate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("allocation", self.allocation, ("stratified", "multinomial"))
        require_choice("truncate_slow", self.truncate_slow, (True, False))
        require_choice("extrapolate", self.extrapolate, (True, False))

    @property
    def draws_indices(self) -> bool:
        return self.allocation == "multinomial"


@dataclass(frozen=True, kw_only=True)
class MISMC(Method):
    """The deterministic multi-index ratio estimator: MIMC without data, MLMC in one direction.

    Attributes:
        index_set: Grown by profit, of total degree with the optimal weights, or a box.
        split: The statistical share of `tol`. By default the cheapest of a few shares.
        confidence: If given, `tol` bounds the error with this probability:
            bias <= (1 - split) tol and z * mcse <= split * tol. Otherwise `tol` is an RMSE:
            mcse**2 <= split * tol**2 and bias**2 <= (1 - split) * tol**2.
    """

    name = "mismc"
    index_set: Literal["profit", "total_degree", "tensor"] = "profit"
    split: float | None = None
    confidence: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("index_set", self.index_set, ("profit", "total_degree", "tensor"))
        for name in ("split", "confidence"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name), below=1)


@dataclass(frozen=True, kw_only=True)
class SMC(Method):
    """SMC at one level.

    Attributes:
        level: A level for each direction, or one for all. By default it is chosen for `tol`.
    """

    name = "smc"
    level: Mapping[str, int] | int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.level is not None:
            for value in self.level.values() if isinstance(self.level, Mapping) else [self.level]:
                require_count("level", value, least=0)


@dataclass(frozen=True, kw_only=True)
class MLSMC(Method):
    """Multilevel SMC (Beskos, Jasra, Law, Tempone and Zhou), refining all directions together.

    Attributes:
        runs: Independent runs, whose spread gives the error bars.
    """

    name = "mlsmc"
    runs: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("runs", self.runs, least=4)

    @property
    def needs_independent_draws(self) -> bool:
        return True

    @property
    def allows_chains(self) -> bool:
        return False


@dataclass(frozen=True, kw_only=True)
class UMIMC(Method):
    """Unbiased multi-index Monte Carlo (Crisan, Houssineau and Jasra), in ratio form.

    Attributes:
        coupled: Whether one draw's increments share their particles (the coupled sum) or not
            (the independent sum).
        diagonal: Whether the random truncation N is the same in every direction.
        exclude: A function of a dict of levels, true for indices to leave out. What they would
            have added is reported as `bias`.
    """

    name = "umimc"
    coupled: bool = False
    diagonal: bool = False
    exclude: Callable[[dict[str, int]], bool] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("coupled", self.coupled, (True, False))
        require_choice("diagonal", self.diagonal, (True, False))
        if self.exclude is not None and not callable(self.exclude):
            raise OptionError(f"`exclude` must be a function of the levels, not {self.exclude!r}.")

    @property
    def draws_indices(self) -> bool:
        return True


METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (RMISMC, MISMC, MLSMC, SMC, UMIMC)}
Option = TypeVar("Option")


def resolve(name: str, value: object, kinds: dict[str, type[Option]], *also: str) -> Option:
    """An instance of one of the `kinds`, from itself or from its name."""
    for label, kind in kinds.items():
        if isinstance(value, kind):
            return value
        if isinstance(value, str) and value == label:
            return kind()
    classes = ", ".join(f"mismc.{kind.__name__}(...)" for kind in kinds.values())
    raise OptionError(f"`{name}` must be one of {[*also, *kinds]} or {classes}; got {value!r}.")


def resolve_method(value: object) -> Method:
    method = resolve("method", value, METHODS)
    if method.quasi_random and method.needs_independent_draws:
        raise OptionError(f"{method} needs independent draws. Leave `quasi_random` unset.")
    return method
