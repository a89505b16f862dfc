"""The library's error and warning. Each message names the site or level at fault and a remedy."""


class MISMCError(Exception):
    """Base class of every error the library raises."""


class MISMCWarning(UserWarning):
    """Base class of every warning the library issues."""


class TimeLimitError(MISMCError, TimeoutError):
    """`max_time` ran out before there was any answer."""


class OutOfSolves(MISMCError):
    """`max_solves` ran out. The user sees this only if there was no answer by then."""


class OptionError(MISMCError, ValueError):
    """An argument is invalid. Raised before any sampling."""
