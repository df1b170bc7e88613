"""What fastrope needs to know of PyTorch without importing it: tensors, threads and tracing."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from . import _core
from ._checks import integer

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def loaded_torch() -> Any:
    """The module torch if the program has imported it, else None."""
    return sys.modules.get("torch")


def is_tensor(value: object) -> bool:
    # Another thread may be halfway through importing it.
    return isinstance(value, getattr(loaded_torch(), "Tensor", ()))


def no_grad() -> Any:
    """torch.no_grad(), or nothing if there can be no tensors."""
    return getattr(loaded_torch(), "no_grad", contextlib.nullcontext)()


def _threads_from_environment() -> int:
    first = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


_DEFAULT_THREADS = _threads_from_environment()


@functools.cache
def _borrow_threads() -> bool:
    return _core.borrow_threads_of(loaded_torch()._C.__file__)


def thread_count(threads: object) -> int:
    """What the argument `threads` stands for. Once PyTorch is loaded, the threads are its own."""
    count = 0 if threads is None else integer("threads", threads)
    torch_threads = getattr(loaded_torch(), "get_num_threads", None)
    if torch_threads is None:
        return count or _DEFAULT_THREADS
    _borrow_threads()
    # This also passes PyTorch's count on to OpenMP, if the calling thread is new.
    followed: int = torch_threads()
    return count or followed


def untraced(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Has torch.compile leave its graph for `function`, which works on arrays' addresses."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        compiler = getattr(loaded_torch(), "compiler", None)
        call = function
        if compiler is not None and compiler.is_compiling():
            call = compiler.disable(function)
        return call(*args, **kwargs)

    return wrapper
