"""The library's exceptions. The compiled module raises them too, and finds them here by name."""


class Error(Exception):
    """The base of fastrope's exceptions. An argument of the wrong type is a plain TypeError."""


class InvalidArgument(Error, ValueError):
    """An argument breaks a rule. The message names the argument, its value and the rule."""


class MethodUnavailable(Error, RuntimeError):
    """The method asked for does not apply to this input, or cannot meet the tolerance on it."""


class LimitExceeded(Error, ValueError):
    """The work is past a stated limit or `memory_limit`. Raised before allocating for it."""


class FormatError(Error, ValueError):
    """A saved state is truncated, altered or of another kind."""


class Cancelled(Error, RuntimeError):
    """The progress callback returned False."""


class FallbackWarning(UserWarning):
    """PyTorch computed an attention in fastrope's place. The message says why."""


def invalid(name: str, fact: str, rule: str) -> InvalidArgument:
    return InvalidArgument(f"fastrope: {name} {fact}; {rule}")


def wrong_type(name: str, value: object, wanted: str) -> TypeError:
    shown = f"of type {type(value).__name__}"
    if value is None or isinstance(value, (int, float, str)):
        shown = repr(value)
    return TypeError(f"fastrope: {name} is {shown}; it must be {wanted}")
