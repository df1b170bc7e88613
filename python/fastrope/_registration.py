"""How an operator is registered with PyTorch: its schema, its kernel, its shapes and autograd."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ._pytorch import check_version, in_dynamo
from ._tensors import check_no_tangent, no_gradient

check_version()


def register(
    name: str,
    types: Mapping[str, str],
    results: int,
    kernel: Callable[..., Any],
    shapes: Callable[..., Any],
    derivative: Any,
    differentiable: Collection[str],
) -> Any:
    """Returns torch.ops.fastrope.NAME, which takes arguments of these types and returns tensors.

    `kernel` and `shapes` get the arguments as a dictionary. `derivative` is a
    torch.autograd.Function. torch.library.register_autograd would do in its place, but takes time
    that grows as the square of the number of arguments: about a millisecond for attention.
    """
    qualified = f"fastrope::{name}"
    parameters = ", ".join(f"{kind} {parameter}" for parameter, kind in types.items())
    schema = f"({parameters}) -> ({', '.join(['Tensor'] * results)})"
    torch.library.define(qualified, schema, tags=torch.Tag.pt2_compliant_tag)
    operator = getattr(torch.ops.fastrope, name).default

    def by_name(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: function(dict(zip(types, arguments, strict=True)))

    def with_autograd(*arguments: Any) -> Any:
        records = False
        for parameter, value in zip(types, arguments, strict=True):
            if isinstance(value, Tensor):
                check_no_tangent(parameter, value)
                if value.requires_grad and torch.is_grad_enabled():
                    if parameter not in differentiable:
                        raise no_gradient(parameter)
                    records = True
        return derivative.apply(*arguments) if records else below_autograd(operator, arguments)

    torch.library.impl(qualified, "cpu", by_name(kernel))
    torch.library.impl(qualified, "Autograd", with_autograd)
    torch.library.register_fake(qualified, by_name(shapes))
    return operator


def below_autograd(operator: Any, arguments: Sequence[Any]) -> Any:
    with torch._C._AutoDispatchBelowAutograd():
        return operator(*arguments)


def save(ctx: Any, *values: Any) -> None:
    """Keeps tensors and other values for `saved`."""
    ctx.constants = [None if isinstance(value, Tensor) else value for value in values]
    ctx.save_for_backward(*[_savable(x) if isinstance(x, Tensor) else None for x in values])


def saved(ctx: Any) -> list[Any]:
    return [c if t is None else t for t, c in zip(ctx.saved_tensors, ctx.constants, strict=True)]


def _savable(tensor: Tensor) -> Tensor:
    """Autograd refuses to save a tensor that was made in inference mode, so that one is copied."""
    return _copy(tensor) if tensor.is_inference() else tensor


def _copy(tensor: Tensor) -> Tensor:
    """What is broadcast stays so."""
    distinct = tuple(slice(1) if stride == 0 else slice(None) for stride in tensor.stride())
    return tensor[distinct].clone().expand(tensor.shape)


# Compiled code saves the graph's own inputs, and cannot tell which were made in inference mode. It
# would see through a plain clone, but has to save the result of this operator.
torch.library.define("fastrope::copy", "(Tensor x) -> Tensor", tags=torch.Tag.pt2_compliant_tag)
torch.library.impl("fastrope::copy", "cpu", _copy)
torch.library.register_fake("fastrope::copy", _copy)


def savable_in_graph(arguments: Sequence[Any]) -> list[Any]:
    """In compiled training, an operator's arguments with copies of the flags and the integers."""
    tensors = [x for x in arguments if isinstance(x, Tensor)] if in_dynamo() else []
    if not torch.is_grad_enabled() or not any(tensor.requires_grad for tensor in tensors):
        return list(arguments)
    return [
        torch.ops.fastrope.copy(x) if isinstance(x, Tensor) and not x.is_floating_point() else x
        for x in arguments
    ]
