"""The library's base error and warning, and the errors that several modules share."""

from typing import Any


class BilevelError(Exception):
    """The base of every error that the library raises on purpose."""

    result: Any = None
    """The result of the steps so far, if this error ended `optimize`."""


class ConfigError(BilevelError, ValueError):
    """A setting is unknown, out of range or unreadable."""


class ProblemError(BilevelError, ValueError):
    """The problem cannot be solved as it is stated, or not by the chosen solver."""


class NoEffectError(ProblemError):
    """No gradient reaches any part of hyper."""


class NoOutputsError(ProblemError):
    """The inner loss has no outputs at which to split the Gauss-Newton matrix."""


class SecondDerivativeError(ProblemError):
    """The inner loss uses an operation whose second derivative is missing or wrong."""

    def __init__(self, cause: str) -> None:
        remedy = (
            " Write it with ordinary torch operations, or use a solver that needs only first "
            'derivatives: solver="penalty" or solver="finite_difference".'
        )
        super().__init__(cause.removesuffix(remedy) + remedy)  # unpickling passes the whole text


class NonFiniteError(BilevelError, ArithmeticError):
    """A loss, a gradient or an update came out as NaN or infinity. Nothing was applied."""


class BilevelWarning(UserWarning):
    """A result was returned, but it should not be trusted as it is."""
