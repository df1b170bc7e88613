"""The operator torch.ops.fastrope.merge, which is behind merge_attention."""

import math
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from . import _arrays, _direct
from ._registration import below_autograd, register, save, saved
from ._results import Report, Result, report_with

_TYPES = {
    f"{part}_{name}": kind
    for part in ("first", "second")
    for name, kind in (("output", "Tensor"), ("log_sum_exp", "Tensor"), ("residual", "Tensor?"))
}

#: The reports of the call that is under way, which cannot be arguments: those of "first" and
#: "second". The kernel adds those of the "merged" result.
reports: ContextVar[dict[str, list[Report]] | None] = ContextVar("reports", default=None)


def _kernel(given: dict[str, Any]) -> tuple[Any, ...]:
    known = reports.get()
    if known is None:  # A recorded graph keeps only tensors.
        blank = [report_with(0.0, 0.0)] * math.prod(given["first_output"].shape[:-2])
        known = {"first": blank, "second": blank}
    first, second = (
        Result(given[f"{p}_output"], known[p], given[f"{p}_log_sum_exp"], given[f"{p}_residual"])
        for p in ("first", "second")
    )
    merged = _direct.merge(first, second)
    known["merged"] = merged.reports
    return merged.output, merged.log_sum_exp, merged.log_sum_exp_residual


def _shapes(given: dict[str, Any]) -> tuple[Tensor, ...]:
    first = given["first_output"]
    rows = (first.new_empty(first.shape[:-1], dtype=torch.float64) for _ in range(2))
    return _arrays.empty_heads(first, first.shape[-1]), *rows


def _usable(residual: Tensor | None, log_sum: Tensor) -> Any:
    """As in the library, a residual is left out if it is too large to belong to its log-sum-exp."""
    if residual is None:
        return 0.0
    last_place = torch.exp2(log_sum.detach().abs().log2().floor() - 52)
    return torch.where(residual.abs() < last_place, residual, 0.0)


class Merge(torch.autograd.Function):  # type: ignore[misc, unused-ignore]
    """The output is w1 * o1 + w2 * o2, for the shares w = softmax(the two log-sum-exps).

    With the gradients g by that and h by the merged log-sum-exp, o1 gets w1 * g, and the first
    log-sum-exp gets w1 * h + w1 * w2 * g . (o1 - o2).
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        results = below_autograd(merge, arguments)
        save(ctx, *arguments)
        ctx.mark_non_differentiable(results[2])
        return results

    @staticmethod
    def backward(ctx: Any, g: Tensor, h: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        o1, sum1, residual1, o2, sum2, residual2 = saved(ctx)
        # A part's row that sees no key has the share 0, and may hold anything.
        sees1, sees2 = sum1 > -torch.inf, sum2 > -torch.inf
        both = sees1 & sees2
        sum1, sum2 = (torch.where(both, log_sum.double(), 0.0) for log_sum in (sum1, sum2))
        lead = (sum1 - sum2) + (_usable(residual1, sum1) - _usable(residual2, sum2))
        w1 = torch.where(both, lead.sigmoid(), sees1.double())
        w2 = torch.where(both, (-lead).sigmoid(), sees2.double())
        wide = g.double()
        gap = torch.where(both[..., None], o1.double() - o2.double(), 0.0)
        through_shares = w1 * w2 * (wide * gap).sum(-1)
        d_sum1 = torch.where(sees1, w1 * h + through_shares, 0.0)
        d_sum2 = torch.where(sees2, w2 * h - through_shares, 0.0)
        return w1[..., None] * wide, d_sum1, None, w2[..., None] * wide, d_sum2, None


_DIFFERENTIABLE = [name for name in _TYPES if not name.endswith("residual")]
merge = register("merge", _TYPES, 3, _kernel, _shapes, Merge, _DIFFERENTIABLE)
