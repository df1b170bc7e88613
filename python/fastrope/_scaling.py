"""The rescalings of RoPE that extend a model's context, with the keys of Hugging Face's configs.

The fields of each class are in the order of its C++ struct, which is how they are passed on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ._arrays import listed
from ._checks import flag, integer, real
from ._errors import wrong_type
from ._rotary import Rotary, check_rope, make_rope


@dataclass(frozen=True)
class LinearScaling:
    """rope_type "linear": every frequency is divided by `factor`."""

    factor: float


@dataclass(frozen=True)
class DynamicNtkScaling:
    """rope_type "dynamic": the base grows once the sequence outgrows the model's context."""

    factor: float
    max_position_embeddings: int
    sequence_length: int


@dataclass(frozen=True)
class NtkAlphaScaling:
    """rope_type "dynamic" with an `alpha`, as in Hunyuan: a larger base at every length."""

    alpha: float


@dataclass(frozen=True)
class ProportionalScaling:
    """rope_type "proportional", for a Rotary of the whole head: only the first pairs turn."""

    partial_rotary_factor: float = 1.0
    factor: float = 1.0


@dataclass(frozen=True)
class YarnScaling:
    """rope_type "yarn": slow pairs are slowed by `factor`, and fast ones keep their frequency."""

    factor: float
    original_max_position_embeddings: int
    attention_factor: float | None = None
    beta_fast: float = 32.0
    beta_slow: float = 1.0
    mscale: float = 0.0
    mscale_all_dim: float = 0.0
    truncate: bool = True


@dataclass(frozen=True)
class Llama3Scaling:
    """rope_type "llama3": as YaRN, with a ramp that is linear in the frequency."""

    factor: float
    original_max_position_embeddings: int
    low_freq_factor: float = 1.0
    high_freq_factor: float = 4.0


@dataclass(frozen=True)
class LongRopeScaling:
    """rope_type "longrope": a factor for each pair within the original context, and one beyond."""

    factor: float
    original_max_position_embeddings: int
    sequence_length: int
    short_factor: Sequence[float]
    long_factor: Sequence[float]
    attention_factor: float | None = None
    short_mscale: float | None = None
    long_mscale: float | None = None


Scaling = (
    LinearScaling
    | DynamicNtkScaling
    | NtkAlphaScaling
    | ProportionalScaling
    | YarnScaling
    | Llama3Scaling
    | LongRopeScaling
)

_CALLS: dict[type, str] = {
    LinearScaling: "scale_linear",
    DynamicNtkScaling: "scale_dynamic_ntk",
    NtkAlphaScaling: "scale_ntk_alpha",
    ProportionalScaling: "scale_proportional",
    YarnScaling: "scale_yarn",
    Llama3Scaling: "scale_llama3",
    LongRopeScaling: "scale_longrope",
}

_CHECKS: dict[object, Callable[[str, Any], object]] = {
    bool: flag,
    int: integer,
    float: real,
    float | None: lambda name, value: None if value is None else real(name, value),
    Sequence[float]: lambda name, value: listed(name, value, real),
}
# Looked up here, since torch.compile cannot hash the types.
_MEMBERS = {
    call: [(f.name, _CHECKS[f.type]) for f in fields(kind)] for kind, call in _CALLS.items()
}


def scaled(rope: Rotary, scaling: Scaling) -> Rotary:
    """`rope` with the frequencies and the attention factor that `scaling` gives it."""
    call = _CALLS.get(type(scaling))
    if call is None:
        raise wrong_type("scaling", scaling, "one of " + ", ".join(c.__name__ for c in _CALLS))
    members = [check(name, getattr(scaling, name)) for name, check in _MEMBERS[call]]
    return make_rope(call, check_rope(rope), *members)
