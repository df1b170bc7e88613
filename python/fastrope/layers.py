"""A PyTorch attention layer whose logits are bounded, so that the expansions can compute it."""

import torch

from fastrope import Rotary, rope_attention
from fastrope._checks import flag, integer, non_negative, real
from fastrope._errors import invalid, wrong_type
from fastrope._pytorch import check_version

check_version()

__all__ = ["BoundedAttention"]

_LARGEST_LOGIT_BOUND = 16  # No expansion covers more.


class BoundedAttention(torch.nn.Module):  # type: ignore[misc, unused-ignore]
    """Multi-head self-attention that takes almost linear time on long sequences.

    Queries and keys are scaled to length 1, so that a logit is `logit_bound` times a cosine, and
    values pass through tanh. Whatever the weights, `head_size`, `logit_bound` and `tolerance` then
    limit the size of the expansion that is needed. Sequences on which it would cost more than
    exact attention are computed exactly; docs/training.md has a table of the sizes that pay. The
    price is that no key can weigh more than exp(2 * logit_bound) times another.

    Args:
        width: Coordinates of a token in the input and the output.
        heads: The number of heads.
        rope: How queries and keys turn. `Rotary.none()` leaves positions out.
        head_size: Coordinates of a head's queries and keys. The cost grows steeply with it.
        value_size: Coordinates of a head's values. The cost grows linearly with it.
        logit_bound: No logit is larger than this in size.
        tolerance: The largest error in a head's output, whose entries lie in [-1, 1]. 0 asks for
            exact attention. The attribute may be changed between calls.
        causal: Whether a token sees no later one.

    Raises:
        InvalidArgument: If an argument breaks its rule.
    """

    def __init__(
        self,
        width: int,
        heads: int,
        rope: Rotary,
        *,
        head_size: int = 8,
        value_size: int = 8,
        logit_bound: float = 2.0,
        tolerance: float = 1e-2,
        causal: bool = True,
    ) -> None:
        super().__init__()
        _check_sizes(width=width, heads=heads, head_size=head_size, value_size=value_size)
        _check_rope(rope, head_size)
        non_negative("tolerance", tolerance)
        flag("causal", causal)
        if not 0 < real("logit_bound", logit_bound) <= _LARGEST_LOGIT_BOUND:
            raise invalid(
                "logit_bound", f"is {logit_bound}", f"it must be in (0, {_LARGEST_LOGIT_BOUND}]"
            )
        self.heads = heads
        self.rope = rope
        self.logit_bound = logit_bound
        self.tolerance = tolerance
        self.causal = causal
        self.query = torch.nn.Linear(width, heads * head_size, bias=False)
        self.key = torch.nn.Linear(width, heads * head_size, bias=False)
        self.value = torch.nn.Linear(width, heads * value_size, bias=False)
        self.output = torch.nn.Linear(heads * value_size, width, bias=False)

    def forward(self, x: torch.Tensor, *, mask: torch.Tensor | None = None) -> torch.Tensor:
        """Maps (batch, tokens, width) or (tokens, width) to the same shape.

        `mask` is boolean, has the shape of x without its last axis, and is False at padding,
        which no token then sees.
        """
        width = self.query.in_features
        if not isinstance(x, torch.Tensor):
            raise wrong_type("x", x, "a tensor")
        if x.dim() not in (2, 3) or x.shape[-1] != width:
            rule = f"it must be (batch, tokens, {width}) or (tokens, {width})"
            raise invalid("x", f"has the shape {tuple(x.shape)}", rule)
        if mask is not None:
            if not isinstance(mask, torch.Tensor):
                raise wrong_type("mask", mask, "a tensor")
            if mask.shape != x.shape[:-1]:
                rule = f"it must be {tuple(x.shape[:-1])}"
                raise invalid("mask", f"has the shape {tuple(mask.shape)}", rule)
            mask = mask[..., None, None, :]
        q, k, v = (
            projection(x).unflatten(-1, (self.heads, -1)).transpose(-3, -2)
            for projection in (self.query, self.key, self.value)
        )
        y: torch.Tensor = self.output(self.attend(q, k, v, mask).transpose(-3, -2).flatten(-2))
        return y

    def attend(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: torch.Tensor | None = None
    ) -> torch.Tensor:
        """The step between the projections, on the tensors and mask of `rope_attention`."""
        return rope_attention(
            _unit_length(q),
            _unit_length(k),
            v.tanh(),
            self.rope,
            scale=self.logit_bound,
            tolerance=self.tolerance,
            causal=self.causal,
            mask=mask,
        )

    def extra_repr(self) -> str:
        return (
            f"heads={self.heads}, logit_bound={self.logit_bound}, tolerance={self.tolerance}, "
            f"causal={self.causal}"
        )


def _unit_length(x: torch.Tensor) -> torch.Tensor:
    # PyTorch's own floor under the length is 0 in float16, where a zero token would give NaN.
    return torch.nn.functional.normalize(x, dim=-1, eps=max(torch.finfo(x.dtype).tiny, 1e-12))


def _check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if integer(name, size) < 1:
            raise invalid(name, f"is {size}", "it must be >= 1")


def _check_rope(rope: Rotary, head_size: int) -> None:
    if not isinstance(rope, Rotary):
        raise wrong_type("rope", rope, "a Rotary")
    end = rope.first_coordinate + rope.size
    if end > head_size:
        raise invalid("rope", f"needs {end} coordinates", f"head_size is only {head_size}")
    if rope.attention_factor != 1:
        rule = "it must be 1, or the logits would not keep to logit_bound"
        raise invalid("rope.attention_factor", f"is {rope.attention_factor}", rule)
