"""The calls that have operators, on arrays that have memory, with no autograd or tracing.

The public functions and the PyTorch operators both end here. Weights and ropes are the compiled
module's, and options have been through `_options.checked`.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from . import _arrays, _core, _options, _results
from ._arrays import Array, View, view
from ._checks import integer
from ._errors import invalid, wrong_type
from ._q8 import Q8Array, cache_view, storage
from ._results import Gradients, Result
from ._threads import threads_for

#: The compiled module's calls that turn tokens. Each has the public name of its amount, and whether
#: that is a list with an entry for each token.
AMOUNTS = {
    "rotate": ("first_position", False),
    "rotate_at": ("positions", True),
    "shift_all": ("distance", False),
    "shift_each": ("distance", True),
}
#: What a backward call may ask for, beside the gradients by q, k and v.
REQUESTS = ("table", "sink_logits", "lag_bias")


def input_views(q: Array, k: Array, v: Array) -> tuple[View, View, View]:
    return view("q", q), cache_view("k", k), cache_view("v", v)


def to_result(output: Array, reports: list[_results.Report], *log_sums: Any) -> Result[Any]:
    """The log-sum-exps and their residuals come flat, or not at all."""
    rows = tuple(output.shape[:-1])
    return Result(output, reports, *(_arrays.as_kind_of(output, a.reshape(rows)) for a in log_sums))


def check_result(name: str, result: Result[Any]) -> None:
    if not isinstance(result, Result):
        raise wrong_type(name, result, "the Result of a call with log_sum_exp=True")
    if result.log_sum_exp is None:
        raise invalid(name, "has no log_sum_exp", "it must come from a call with log_sum_exp=True")


def _log_sums(name: str, output: Array, sums: Array, residuals: Array | None) -> list[Any]:
    """A result's log-sum-exps and their residuals, as the compiled module takes them."""
    given = {"log_sum_exp": sums, "log_sum_exp_residual": residuals}
    return [
        np.zeros(0) if x is None else _arrays.numbers(f"{name}.{part}", x, output.ndim - 1).ravel()
        for part, x in given.items()
    ]


def _from_result(name: str, result: Result[Any]) -> tuple[View, tuple[Any, ...]]:
    """Its output and the rest, as the compiled module takes them."""
    output = view(f"{name}.output", result.output)
    sums = _log_sums(name, result.output, result.log_sum_exp, result.log_sum_exp_residual)
    return output, ([_results.to_row(report) for report in result.reports], *sums)


def attend(
    q: Array,
    k: Array,
    v: Array,
    weights: Any,
    options: Mapping[str, Any],
    out: Array | None,
    log_sum_exp: bool,
) -> tuple[Array, _core.Outcomes]:
    """The forward call, which makes no Python object for a head, and records nothing."""
    inputs = input_views(q, k, v)
    native = _options.to_native(options, q, k, weights)
    if log_sum_exp:
        native["log_sum_exp"] = True
    is_fresh = out is None
    if is_fresh:
        out = _arrays.empty_heads(q, v.shape[-1])
    target = _arrays.view_of_new(out) if is_fresh else view("out", out, written=True)
    return out, _core.attend(*inputs, target, is_fresh, weights, native)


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
    out, outcomes = attend(q, k, v, weights, options, out, log_sum_exp)
    if not (reports or log_sum_exp or _results.is_recording()):
        return out
    made = _results.record("forward", outcomes.reports())
    if log_sum_exp:
        return to_result(out, made, outcomes.log_sums(), outcomes.residuals())
    return Result(out, made) if reports else out


def backward(
    q: Array,
    k: Array,
    v: Array,
    weights: Any,
    options: Mapping[str, Any],
    upstream: tuple[Array, ...],
    earlier: tuple[Any, ...] | None,
    request: Collection[str],
    *,
    for_autograd: bool = False,
) -> Gradients[Any]:
    """Runs the forward pass first, unless `earlier` has its results.

    Those are the output, the reports' digests, the log-sum-exps and their residuals. `upstream`
    is the gradient by the output, and that by the log-sum-exps or None. A call `for_autograd`
    passes an overflow on, and makes reports only for a recorder.
    """
    inputs = input_views(q, k, v)
    d_output, d_log_sums = view("d_output", upstream[0]), np.zeros(0)
    if upstream[1] is not None:
        d_log_sums = _arrays.numbers("d_log_sum_exp", upstream[1], q.ndim - 1)
        if d_log_sums.shape != tuple(q.shape[:-1]):
            rule = f"it must be {tuple(q.shape[:-1])}"
            raise invalid("d_log_sum_exp", f"has the shape {d_log_sums.shape}", rule)
    native = _options.to_native(options, q, k, weights)
    if earlier is None:
        # The output goes no further than the backward pass, so it need not be rounded to 16 bits.
        wide = any(given[1] == _arrays.FLOAT64 for given in inputs)
        scratch = np.empty((*q.shape[:-1], v.shape[-1]), np.float64 if wide else np.float32)
        output, parts = _arrays.view_of_new(scratch), None
    else:
        output = view("forward.output", earlier[0])
        digests = np.array(earlier[1], np.float64).ravel()
        parts = _core.restore_outcomes(digests, *_log_sums("forward", earlier[0], *earlier[2:]))
    for name, given in (("k", k), ("v", v)):
        if storage(given) is not given:
            raise invalid(name, "holds q8_0", "the backward pass needs floating-point numbers")
    dq, dk, dv = (_arrays.empty_heads(given, given.shape[-1]) for given in (q, k, v))
    targets = tuple(_arrays.view_of_new(gradient) for gradient in (dq, dk, dv))
    of_table, of_sinks, of_bias = (name in request for name in REQUESTS)
    rows, d_table, d_sinks, d_bias = _core.backward(
        *inputs,
        output,
        parts,
        d_output,
        targets,
        weights,
        native,
        of_table,
        of_sinks,
        of_bias,
        d_log_sums.ravel(),
        for_autograd,
        not for_autograd or _results.is_recording(),
    )
    return Gradients(
        dq,
        dk,
        dv,
        [] if rows is None else _results.record("backward", rows),
        _arrays.as_kind_of(q, np.ascontiguousarray(d_table)) if of_table else None,
        _arrays.as_kind_of(q, np.array(d_sinks)) if of_sinks else None,
        _arrays.as_kind_of(q, np.ascontiguousarray(d_bias)) if of_bias else None,
    )


def merge(first: Result[Any], second: Result[Any]) -> Result[Any]:
    earlier, parts = _from_result("first", first)
    other, other_parts = _from_result("second", second)
    output = _arrays.copy_of(earlier)
    rows, *log_sums = _core.merge(_arrays.view_of_new(output), parts, other, other_parts)
    return to_result(output, [_results.to_report(row) for row in rows], *log_sums)


def turn(call: str, x: Any, rope: _core.Rotary, amount: Any, out: Any, threads: object) -> Any:
    source = cache_view("x", x)
    name, is_list = AMOUNTS[call]
    if is_list:
        amount = _arrays.per_token(name, amount, x.shape[-2], rope.axes())
    else:
        amount = integer(name, amount)
    if out is None:
        out = _arrays.empty_heads(storage(x), storage(x).shape[-1])
        if isinstance(x, Q8Array):
            out = Q8Array(out)
    target = cache_view("out", out, written=True)
    getattr(_core, call)(source, target, rope, amount, threads_for(storage(x), threads))
    return out
