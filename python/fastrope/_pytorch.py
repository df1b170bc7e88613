"""What fastrope needs to know of PyTorch without importing it: its version, tensors and tracers."""

import contextlib
import functools
import importlib
import re
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_OLDEST = (2, 6)


def loaded_torch() -> Any:
    """The module torch if the program has imported it, else None."""
    return sys.modules.get("torch")


@functools.cache
def check_version() -> None:
    """Only tensors need this. Calls on NumPy's arrays work beside any PyTorch."""
    version = str(loaded_torch().__version__)
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST:
        raise ImportError(
            f"fastrope: torch is version {version}; tensors need {_OLDEST[0]}.{_OLDEST[1]} or later"
        )


def is_tensor(value: object) -> bool:
    # Another thread may be halfway through importing it.
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def no_grad() -> Any:
    """torch.no_grad(), or nothing if there can be no tensors."""
    return getattr(loaded_torch(), "no_grad", contextlib.nullcontext)()


def in_dynamo() -> bool:
    """Whether this code is not being run, but read by the front end of torch.compile."""
    try:
        return sys.modules["torch"].compiler.is_dynamo_compiling()  # type: ignore[no-any-return]
    except (KeyError, AttributeError):  # It is not loaded, or is too old to have that.
        return False


def is_traced() -> bool:
    """Whether torch.compile, torch.export, torch.jit.trace or make_fx is recording this code."""
    torch: Any = sys.modules.get("torch")
    try:
        if torch.compiler.is_dynamo_compiling() or torch.jit.is_tracing():
            return True
    except AttributeError:  # It is not loaded yet, or is too old for fastrope to take its tensors.
        return False
    # torch.export and make_fx are modes. Most programs have none, which is quicker to find out.
    if torch._C._len_torch_dispatch_stack() == 0 and not torch.overrides.has_torch_function((0,)):
        return False
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return proxies is not None and proxies.get_proxy_mode() is not None


def untraced(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Has torch.compile leave its graph for `function`, which works on arrays' addresses."""

    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        call = loaded_torch().compiler.disable(function) if in_dynamo() else function
        return call(*args, **kwargs)

    # torch.compile limits how often it compiles one code object, so each wrapper gets its own.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
    return functools.wraps(function)(wrapper)


@functools.cache
def short_path() -> Any:
    """The module _short_path, which imports torch. An import statement takes longer than this."""
    importlib.import_module("torch")
    check_version()
    return importlib.import_module("fastrope._short_path")
