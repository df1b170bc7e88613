"""How many threads a call takes, and whether they are PyTorch's or fastrope's own."""

import functools
import os
from typing import TypeAlias

from . import _core
from ._checks import integer
from ._pytorch import is_tensor, loaded_torch

#: (how many, whether they are PyTorch's)
Threads: TypeAlias = tuple[int, bool]


def _threads_from_environment() -> int:
    first = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


_DEFAULT_THREADS = _threads_from_environment()


@functools.cache
def borrow_threads() -> bool:
    return _core.borrow_threads_of(loaded_torch()._C.__file__)


def threads_for(array: object, threads: object = None) -> Threads:
    """What the argument `threads` stands for, in a call whose first array is `array`."""
    count = 0 if threads is None else integer("threads", threads)
    torch_threads = getattr(loaded_torch(), "get_num_threads", None)
    if torch_threads is None:
        return count or _DEFAULT_THREADS, False
    # This also passes PyTorch's count on to OpenMP, if the calling thread is new.
    followed: int = torch_threads()
    return count or followed, is_tensor(array) and borrow_threads()
