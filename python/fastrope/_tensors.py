"""Which tensors the compiled module may read.

Every tensor's address comes from `address_of`, or on the short path from src/tensors.hpp, which
checks the same.
"""

import sys
from typing import Any

import numpy as np

from ._errors import invalid
from ._pytorch import check_version, in_dynamo, is_tensor, is_traced, loaded_torch


def is_causal_bias(value: object) -> bool:
    """Whether it is PyTorch's CausalBias: a tensor that stands for a mask, but holds garbage."""
    return isinstance(value, getattr(sys.modules.get("torch.nn.attention.bias"), "CausalBias", ()))


def causal_mask(name: str, bias: Any) -> Any:
    """The `mask` or `additive_mask` that a CausalBias stands for."""
    if not hasattr(bias, "variant"):
        raise invalid(name, "was computed from a CausalBias", "it must be the CausalBias itself")
    m, n = bias.seq_len_q, bias.seq_len_kv
    lead = 0 if bias.variant.name == "UPPER_LEFT" else n - m  # Query i sees the keys to i + lead.
    if is_traced():
        torch = loaded_torch()
        seen = torch.ones(m, n, dtype=torch.bool, device="cpu").tril(lead)
        return seen if name == "mask" else torch.where(seen, 0.0, -torch.inf)
    # Each row is the one above it, moved by one key. So all are windows on m + n entries.
    line = np.arange(-m, n) <= lead
    entries = line if name == "mask" else np.where(line, np.float16(0), np.float16(-np.inf))
    return np.lib.stride_tricks.sliding_window_view(entries, n)[:0:-1]


def check_placement(name: str, tensor: Any) -> None:
    """What must hold of any tensor, even of one that only stands in for another in a trace."""
    torch = loaded_torch()
    if type(tensor) is not torch.Tensor and is_causal_bias(tensor):
        raise invalid(name, "is a CausalBias", "only mask and additive_mask may be one")
    if not tensor.is_cpu:
        raise invalid(name, f"is on the device {tensor.device}", "it must be on the CPU")
    if tensor.layout is not torch.strided or tensor.is_nested:
        raise invalid(name, "is a sparse, nested or opaque tensor", "it must be a strided one")


def no_gradient(name: str) -> Exception:
    return invalid(name, "requires a gradient", "this call computes none for it, so detach it")


def has_tangent(tensor: Any) -> bool:
    forward_ad = loaded_torch().autograd.forward_ad
    may_have = getattr(forward_ad, "_current_level", 0) >= 0  # only a shortcut
    return may_have and forward_ad.unpack_dual(tensor).tangent is not None


def check_no_tangent(name: str, tensor: Any) -> None:
    if has_tangent(tensor):
        raise invalid(name, "has a tangent", "fastrope has no forward-mode derivatives")


def check_readable(name: str, tensor: Any) -> None:
    """Refuses a tensor that autograd or a tracer follows: neither would see that it was read."""
    check_version()
    check_placement(name, tensor)
    if is_traced() and not in_dynamo():  # torch.compile leaves its graph to read an address.
        rule = "this call cannot be recorded with it, so make the call outside the traced function"
        raise invalid(name, "is a tensor in a trace", rule)
    if tensor.requires_grad and loaded_torch().is_grad_enabled():
        raise no_gradient(name)
    check_no_tangent(name, tensor)


def tensors_in(values: object) -> list[Any]:
    """The tensors and symbolic numbers in a list, or in a list of lists."""
    if isinstance(values, (list, tuple)):
        return [found for value in values for found in tensors_in(value)]
    return [values] if is_tensor(values) or isinstance(values, loaded_torch().SymInt) else []


def address_of(name: str, tensor: Any) -> int:
    """That of the first entry, once it is certain that all the entries lie in real memory.

    Fake tensors and the wrappers of subclasses and of torch.func have a shape but no memory. A
    plain tensor may have none either, as FSDP frees a storage and keeps its tensors.
    """
    try:
        storage = tensor.untyped_storage()
        is_real = type(tensor) is loaded_torch().Tensor or storage.device.type == "cpu"
        start = storage.data_ptr() if is_real else 0
        address: int = tensor.data_ptr() if start else 0
    except RuntimeError:
        start = address = 0
    size = tensor.nbytes
    if size > 0 and not tensor.is_contiguous():
        steps = zip(tensor.shape, tensor.stride(), strict=True)
        size = (1 + sum([(extent - 1) * stride for extent, stride in steps])) * tensor.itemsize
    if size > 0 and (address == 0 or address + size > start + storage.nbytes()):
        fact = f"is a {type(tensor).__name__} whose entries are not in memory of its own"
        raise invalid(name, fact, "it must have real storage")
    return address
