"""The forward and backward calls on arrays that have memory, with no autograd or tracing.

The public functions and the PyTorch operator both end here. `weights` is the compiled module's.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from . import _arrays, _core, _options, _results
from ._arrays import Array, View, view
from ._errors import invalid, wrong_type
from ._q8 import cache_view, storage
from ._results import Gradients, Result


def input_views(q: Array, k: Array, v: Array) -> tuple[View, View, View]:
    return view("q", q), cache_view("k", k), cache_view("v", v)


def to_result(output: Array, reports: list[_results.Report], *log_sums: Any) -> Result[Any]:
    """The log-sum-exps and their residuals come flat, or not at all."""
    rows = tuple(output.shape[:-1])
    return Result(output, reports, *(_arrays.as_kind_of(output, a.reshape(rows)) for a in log_sums))


def from_result(name: str, result: Result[Any]) -> tuple[Any, ...]:
    """The tuple that the compiled module takes, for a result whose output has been checked."""
    if result.log_sum_exp is None:
        raise invalid(name, "has no log_sum_exp", "it must come from a call with log_sum_exp=True")
    axes = result.output.ndim - 1
    sums = _arrays.numbers(f"{name}.log_sum_exp", result.log_sum_exp, axes)
    residuals = np.zeros(0)
    if result.log_sum_exp_residual is not None:
        residuals = _arrays.numbers(
            f"{name}.log_sum_exp_residual", result.log_sum_exp_residual, axes
        )
    return [_results.to_row(report) for report in result.reports], sums.ravel(), residuals.ravel()


def output_view(name: str, result: Result[Any]) -> View:
    if not isinstance(result, Result):
        raise wrong_type(name, result, "the Result of a call with log_sum_exp=True")
    return view(f"{name}.output", result.output)


def forward(
    q: Array,
    k: Array,
    v: Array,
    weights: Any,
    options: Mapping[str, Any],
    out: Array | None = None,
    reports: bool = False,
    log_sum_exp: bool = False,
) -> Any:
    """Returns a Result if `reports` or `log_sum_exp`, else the output alone."""
    inputs = input_views(q, k, v)
    native = _options.to_native(options, q.shape, k.shape, weights)
    if log_sum_exp:
        native["log_sum_exp"] = True
    if out is None:
        out = _arrays.empty_heads(q, v.shape[-1])
        target = _arrays.view_of_new(out)
    else:
        target = view("out", out, written=True)
    wants_result = reports or log_sum_exp
    found = _core.attend(*inputs, target, weights, native, wants_result or _results.is_recording())
    if found is None:
        return out
    made = _results.record("forward", found[0])
    return to_result(out, made, *(found[1:] if log_sum_exp else ())) if wants_result else out


def backward(
    q: Array,
    k: Array,
    v: Array,
    d_output: Array,
    weights: Any,
    options: Mapping[str, Any],
    earlier: Result[Any] | None,
    request: Collection[str],
) -> Gradients[Any]:
    """Runs the forward pass first, unless `earlier` is its result."""
    inputs = input_views(q, k, v)
    upstream = view("d_output", d_output)
    native = _options.to_native(options, q.shape, k.shape, weights)
    if earlier is None:
        # The output goes no further than the backward pass, so it need not be rounded to 16 bits.
        wide = any(given[1] == _arrays.FLOAT64 for given in inputs)
        scratch = np.empty((*q.shape[:-1], v.shape[-1]), np.float64 if wide else np.float32)
        output, parts = _arrays.view_of_new(scratch), None
    else:
        output, parts = output_view("forward", earlier), from_result("forward", earlier)
    for name, given in (("k", k), ("v", v)):
        if storage(given) is not given:
            raise invalid(name, "holds q8_0", "the backward pass needs floating-point numbers")
    dq, dk, dv = (_arrays.empty_heads(given, given.shape[-1]) for given in (q, k, v))
    targets = tuple(_arrays.view_of_new(gradient) for gradient in (dq, dk, dv))
    of_table, of_sinks = "table" in request, "sink_logits" in request
    rows, d_table, d_sinks = _core.backward(
        *inputs, output, parts, upstream, targets, weights, native, of_table, of_sinks
    )
    return Gradients(
        dq,
        dk,
        dv,
        _results.record("backward", rows),
        _arrays.as_kind_of(q, np.ascontiguousarray(d_table)) if of_table else None,
        _arrays.as_kind_of(q, np.array(d_sinks)) if of_sinks else None,
    )
