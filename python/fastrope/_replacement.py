"""The TorchFunctionMode behind `replace_pytorch_attention`, which intercepts PyTorch's functions.

A mode sees the function under any name, belongs to one thread, and is known to torch.compile. To
assign to torch.nn.functional would do none of that, and would hide the function from the tensor
subclasses that look for it there, such as CausalBias.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch

from . import _fallback
from ._drop_in import scaled_dot_product_attention
from ._pytorch import in_dynamo


def _unannounced(function: Any) -> Callable[..., Any]:
    """A copy of a function of PyTorch's that does not show itself to a mode."""
    checks = ("has_torch_function", "has_torch_function_unary", "has_torch_function_variadic")
    names = {**function.__globals__, **dict.fromkeys(checks, lambda *_: False)}
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


# PyTorch suspends a mode for the whole of a function that it has shown to the mode. These functions
# may call attention in turn, the last three when they run a checkpointed layer again. So the mode
# stays on, and runs their copies.
_CALLERS = (
    torch.nn.functional.multi_head_attention_forward,
    torch.Tensor.backward,
    torch.autograd.backward,
    torch.autograd.grad,
)
_COPIES = tuple(map(_unannounced, _CALLERS))


class Replacement(torch.overrides.TorchFunctionMode):  # type: ignore[misc, unused-ignore]
    def __init__(self, tolerances: dict[str, Any]) -> None:
        super().__init__()
        self.tolerances = tolerances

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function is _fallback.PYTORCH_ATTENTION:
            if in_dynamo() or not _fallback.is_under_way.get():
                keywords: Any = {**kwargs, **self.tolerances}
                return scaled_dot_product_attention(*args, **keywords)
        elif function in _CALLERS and all(kind is torch.Tensor for kind in types):
            with self:
                return _COPIES[_CALLERS.index(function)](*args, **kwargs)
        return function(*args, **kwargs)
