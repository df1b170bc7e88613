"""Checks that an argument is a number, flag or name, and returns it as a plain Python value.

Ranges are the C++ library's to check. torch.compile traces these functions, so the plain case comes
first in each, and leaves a symbolic number as it is.
"""

import operator
from typing import Any, Literal, get_args

import numpy as np

from ._errors import invalid, wrong_type

Method = Literal["automatic", "naive", "tiled", "fft", "low_rank", "sparse"]
InstructionSet = Literal["automatic", "portable", "avx2", "avx512"]
Pairing = Literal["interleaved", "half_split"]

# Each is in the order of its C++ enumeration.
METHODS: tuple[Method, ...] = get_args(Method)
INSTRUCTION_SETS: tuple[InstructionSet, ...] = get_args(InstructionSet)
PAIRINGS: tuple[Pairing, ...] = get_args(Pairing)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise wrong_type(name, value, "True or False")
    return bool(value)


def integer(name: str, value: Any) -> int:
    if isinstance(value, bool):
        raise wrong_type(name, value, "an integer")
    if isinstance(value, int):
        number = value
    else:
        try:
            number = operator.index(value)
        except TypeError:
            raise wrong_type(name, value, "an integer") from None
    if not -(2**63) <= number < 2**63:
        raise invalid(name, f"is {number}", "it must fit in 64 bits")
    return number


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
    if isinstance(value, bool) or not isinstance(value, (int, float, np.integer, np.floating)):
        raise wrong_type(name, value, "a Python or NumPy number")
    return float(value)


def choice(name: str, value: Any, names: tuple[str, ...]) -> int:
    """The place of `value` among `names`."""
    if isinstance(value, str) and value in names:
        return names.index(value)
    wanted = "one of " + ", ".join(map(repr, names))
    if isinstance(value, str):
        raise invalid(name, f"is {value!r}", f"it must be {wanted}")
    raise wrong_type(name, value, wanted)
