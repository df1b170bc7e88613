"""The stand-ins for PyTorch's attention. They import PyTorch only when they are called."""

from contextlib import AbstractContextManager
from typing import Any

from ._arrays import Array
from ._checks import non_negative
from ._pytorch import in_dynamo, short_path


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
    tolerance: float = 0.0,
) -> Array:
    """torch.nn.functional.scaled_dot_product_attention, with the same arguments and meaning.

    `tolerance` is the largest absolute error in any output entry; 0 asks for exact.

    A call that fastrope does not compute, such as one with dropout or on a GPU, goes to PyTorch.
    The first call for each such reason gives a FallbackWarning, and `record_reports` sees them all.
    NaN and infinity are passed on, and arguments that do not fit get PyTorch's own error.
    """
    found: Any = None
    if not in_dynamo():
        found = short_path().stand_in(
            query, key, value, attn_mask, dropout_p, is_causal, scale, enable_gqa, tolerance
        )
        if found is not None and type(found) is not tuple:
            return found
    import fastrope._sdpa as sdpa  # It imports torch.

    options = {"causal": is_causal, "query_offset": 0, "scale": scale, "tolerance": tolerance}
    if found is not None:
        return sdpa.finish(found, query, key, value, attn_mask, options)
    options["tolerance"] = non_negative("tolerance", tolerance)
    return sdpa.attend(query, key, value, attn_mask, dropout_p, enable_gqa, options)


def replace_pytorch_attention(*, tolerance: float = 0.0) -> AbstractContextManager[Any]:
    """In its block, this thread's calls of PyTorch's scaled_dot_product_attention go to fastrope's.

        with fastrope.replace_pytorch_attention(tolerance=1e-3):
            output = model(tokens)

    It reaches the function under any name, and torch.nn.MultiheadAttention with need_weights=False.
    It does not reach other threads, TorchScript, or code that calls PyTorch's kernels by itself.
    Every other operation of PyTorch takes a few microseconds longer in the block.
    """
    import fastrope._replacement as replacement  # It imports torch.

    return replacement.Replacement(non_negative("tolerance", tolerance))
