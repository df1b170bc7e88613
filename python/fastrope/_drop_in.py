"""The stand-ins for PyTorch's attention. They import PyTorch only when they are called."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from ._arrays import Array
from ._options import Tolerances, checked_tolerances
from ._pytorch import in_dynamo, short_path

if sys.version_info >= (3, 11):
    from typing import Unpack
elif TYPE_CHECKING:
    from typing_extensions import Unpack


def scaled_dot_product_attention(
    query: Array,
    key: Array,
    value: Array,
    attn_mask: Array | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
    **tolerances: Unpack[Tolerances],
) -> Array:
    """torch.nn.functional.scaled_dot_product_attention, with the same arguments and meaning.

    It also takes the tolerances of `fastrope.Options`, such as `tolerance=1e-3`. Without them it is
    exact.

    A call that fastrope does not compute, such as one with dropout or on a GPU, goes to PyTorch.
    The first call for each such reason gives a FallbackWarning, and `record_reports` sees them all.
    NaN and infinity are passed on with no warning. Tensors that do not fit get PyTorch's own error.
    """
    if not in_dynamo():
        # This gives the output; None if it declines; or a tuple, if autograd or a recorder must
        # still be told of the call.
        found = short_path().stand_in(
            query, key, value, attn_mask, dropout_p, is_causal, scale, enable_gqa, tolerances
        )
        if type(found) is tuple:
            options = {"causal": is_causal, "query_offset": 0, "scale": scale, **tolerances}
            return short_path().finish_stand_in(found, query, key, value, attn_mask, options)
        if found is not None:
            return found
    import fastrope._sdpa as sdpa  # It imports torch.

    options = {
        "causal": is_causal,
        "query_offset": 0,
        "scale": scale,
        **checked_tolerances(tolerances),
    }
    return sdpa.attend(query, key, value, attn_mask, dropout_p, enable_gqa, options)


def replace_pytorch_attention(**tolerances: Unpack[Tolerances]) -> AbstractContextManager[Any]:
    """In its block, this thread's calls of PyTorch's scaled_dot_product_attention go to fastrope's.

        with fastrope.replace_pytorch_attention(tolerance=1e-3):
            output = model(tokens)

    It reaches the function under any name, and torch.nn.MultiheadAttention with need_weights=False.
    It does not reach other threads, TorchScript, or code that calls PyTorch's kernels by itself.
    The backward pass of a checkpointed layer runs the layer again, so it must be in the block too.
    Every other operation of PyTorch takes a few microseconds longer in the block.
    """
    import fastrope._replacement as replacement  # It imports torch.

    return replacement.Replacement(checked_tolerances(tolerances))
