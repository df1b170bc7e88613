"""RoPE attention by the fastest method that provably stays within a tolerance.

    rope = fastrope.Rotary(64, "half_split", base=1e5)
    out = fastrope.rope_attention(q, k, v, rope, causal=True, tolerance=1e-2)

Arrays are (batch, heads, tokens, coordinates), or lack leading axes. They may be NumPy's or
PyTorch's, and the result is of the same kind. `help(fastrope.Options)` lists the keywords.
"""

from . import _core
from ._attention import merge_attention, plan_attention, rope_attention, rope_attention_backward
from ._build import BuildInfo, build_info
from ._cache import bound_values, rotate, rotate_at, shift_rotated, write_to_cache
from ._checks import InstructionSet, Method, Pairing
from ._drop_in import replace_pytorch_attention, scaled_dot_product_attention
from ._errors import (
    Cancelled,
    Error,
    FallbackWarning,
    FormatError,
    InvalidArgument,
    LimitExceeded,
    MethodUnavailable,
)
from ._options import Options
from ._q8 import Q8Array
from ._results import Call, Gradients, Plan, Report, Result, record_reports
from ._rotary import Rotary, axial_rotary, with_interleaved_sections, with_sections
from ._scaling import (
    DynamicNtkScaling,
    LinearScaling,
    Llama3Scaling,
    LongRopeScaling,
    NtkAlphaScaling,
    ProportionalScaling,
    YarnScaling,
    scaled,
)
from ._stream import StreamingAttention
from ._toeplitz import toeplitz_product
from ._weights import (
    LagBias,
    RelativeWeights,
    leaky_rerope_weights,
    rerope_weights,
    rotary_weights,
    xpos_weights,
)

__version__: str = _core.version

__all__ = [
    "BuildInfo",
    "Call",
    "Cancelled",
    "DynamicNtkScaling",
    "Error",
    "FallbackWarning",
    "FormatError",
    "Gradients",
    "InstructionSet",
    "InvalidArgument",
    "LagBias",
    "LimitExceeded",
    "LinearScaling",
    "Llama3Scaling",
    "LongRopeScaling",
    "Method",
    "MethodUnavailable",
    "NtkAlphaScaling",
    "Options",
    "Pairing",
    "Plan",
    "ProportionalScaling",
    "Q8Array",
    "RelativeWeights",
    "Report",
    "Result",
    "Rotary",
    "StreamingAttention",
    "YarnScaling",
    "axial_rotary",
    "bound_values",
    "build_info",
    "leaky_rerope_weights",
    "merge_attention",
    "plan_attention",
    "record_reports",
    "replace_pytorch_attention",
    "rerope_weights",
    "rope_attention",
    "rope_attention_backward",
    "rotary_weights",
    "rotate",
    "rotate_at",
    "scaled",
    "scaled_dot_product_attention",
    "shift_rotated",
    "toeplitz_product",
    "with_interleaved_sections",
    "with_sections",
    "write_to_cache",
    "xpos_weights",
]

# Pickles and tracebacks then name each class where it will stay.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
