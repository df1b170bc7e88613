"""Checks that an argument is a number, flag or name, and returns it as a plain Python value.

Ranges are the C++ library's to check. torch.compile traces these functions, so the plain case comes
first in each.
"""

import math
import operator
from typing import Any, Literal, get_args

import numpy as np

from ._errors import invalid, wrong_type
from ._pytorch import in_dynamo, is_tensor, loaded_torch
from ._tensors import check_readable

Method = Literal["automatic", "naive", "tiled", "fft", "low_rank", "sparse", "quantized"]
InstructionSet = Literal["automatic", "portable", "avx2", "avx512"]
Pairing = Literal["interleaved", "half_split"]

# Each is in the order of its C++ enumeration.
METHODS: tuple[Method, ...] = get_args(Method)
INSTRUCTION_SETS: tuple[InstructionSet, ...] = get_args(InstructionSet)
PAIRINGS: tuple[Pairing, ...] = get_args(Pairing)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)) and not _is_symbolic(value, "SymBool"):
        raise wrong_type(name, value, "True or False")
    return bool(value)


def integer(name: str, value: Any) -> int:
    if isinstance(value, bool):
        raise wrong_type(name, value, "an integer")
    if isinstance(value, int):
        number = value
    else:
        if is_tensor(value) and not in_dynamo():
            check_readable(name, value)
        try:
            number = operator.index(value)
        except TypeError:
            raise wrong_type(name, value, "an integer") from None
    if not -(2**63) <= number < 2**63:
        raise invalid(name, f"is {number}", "it must fit in 64 bits")
    return number


def traced_integer(name: str, value: Any) -> Any:
    """As `integer`, but leaves alone what a tracer may follow, since a look would fix its value."""
    if in_dynamo() and not isinstance(value, bool) and isinstance(value, (int, np.ndarray)):
        return value
    if type(value) is not int and (is_tensor(value) or _is_symbolic(value)):
        return value
    return integer(name, value)


def _is_symbolic(value: object, kind: str = "SymInt") -> bool:
    return isinstance(value, getattr(loaded_torch(), kind, ()))


def byte_count(name: str, value: Any) -> int:
    count = integer(name, value)
    if count < 0:
        raise invalid(name, f"is {count}", "it must be >= 0")
    return count


def real(name: str, value: Any) -> float:
    if type(value) is float:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:  # as torch.compile sees a NumPy number
        return float(value)
    if _is_symbolic(value) or _is_symbolic(value, "SymFloat"):  # The tracer notes that it is fixed.
        return float(value)
    if isinstance(value, bool) or not isinstance(value, (int, float, np.integer, np.floating)):
        raise wrong_type(name, value, "a Python or NumPy number")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    """For a tolerance that is kept for later calls, and so is not checked by the library yet."""
    number = real(name, value)
    if not 0 <= number < math.inf:
        raise invalid(name, f"is {value}", "it must be finite and >= 0")
    return number


def choice(name: str, value: Any, names: tuple[str, ...]) -> int:
    """The place of `value` among `names`."""
    if isinstance(value, str) and value in names:
        return names.index(value)
    wanted = "one of " + ", ".join(map(repr, names))
    if isinstance(value, str):
        raise invalid(name, f"is {value!r}", f"it must be {wanted}")
    raise wrong_type(name, value, wanted)
