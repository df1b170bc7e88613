"""Attention, its plan, its gradients, and the merging of its parts."""

from __future__ import annotations

import sys
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, Literal, overload

from . import _core, _direct, _options
from ._arrays import Array, ArrayT
from ._checks import choice, flag
from ._errors import wrong_type
from ._options import Options
from ._pytorch import in_dynamo, is_tensor, no_grad, short_path, untraced
from ._results import Gradients, Plan, Result
from ._weights import Weights, check_weights

if sys.version_info >= (3, 11):
    from typing import Unpack
elif TYPE_CHECKING:
    from typing_extensions import Unpack


@overload
def rope_attention(
    q: ArrayT,
    k: Array,
    v: Array,
    weights: Weights,
    *,
    out: ArrayT | None = None,
    reports: Literal[False] = False,
    log_sum_exp: Literal[False] = False,
    **options: Unpack[Options],
) -> ArrayT: ...
@overload
def rope_attention(
    q: ArrayT,
    k: Array,
    v: Array,
    weights: Weights,
    *,
    out: ArrayT | None = None,
    reports: Literal[True],
    log_sum_exp: bool = False,
    **options: Unpack[Options],
) -> Result[ArrayT]: ...
@overload
def rope_attention(
    q: ArrayT,
    k: Array,
    v: Array,
    weights: Weights,
    *,
    out: ArrayT | None = None,
    reports: bool = False,
    log_sum_exp: Literal[True],
    **options: Unpack[Options],
) -> Result[ArrayT]: ...
@overload
def rope_attention(
    q: ArrayT,
    k: Array,
    v: Array,
    weights: Weights,
    *,
    out: ArrayT | None = None,
    reports: bool = False,
    log_sum_exp: bool = False,
    **options: Unpack[Options],
) -> ArrayT | Result[ArrayT]: ...
def rope_attention(
    q: Array,
    k: Array,
    v: Array,
    weights: Weights,
    *,
    out: Array | None = None,
    reports: bool = False,
    log_sum_exp: bool = False,
    **options: Unpack[Options],
) -> Any:
    """Attention by the fastest method that provably stays within `tolerance`, head by head.

    Args:
        q: (batch, heads, m, d), before rotation. Every array may lack leading axes, have any
            strides, and be NumPy's or a CPU tensor, in float16, bfloat16, float32 or float64.
        k: (batch, key heads, n, d). Query head h uses key head h // (heads / key heads).
        v: (batch, key heads, n, dv). It and `k` may also be a Q8Array.
        weights: A Rotary or a RelativeWeights.
        out: Where to write the output. It cannot be combined with autograd.
        reports: Return a Result, which says what ran on each head and bounds its error.
        log_sum_exp: Return a Result that also has each row's log-sum-exp.
        **options: `causal`, `tolerance` and the others that `fastrope.Options` describes.

    Returns:
        (batch, heads, m, dv), of the kind and dtype of `q`. A row that sees no key is zeros.
        Autograd goes from it and from the log-sum-exps to q, k, v, `sink_logits` and the tables of
        a RelativeWeights and a LagBias.

    Raises:
        InvalidArgument: A shape, option or entry breaks a rule, or is NaN or infinite.
        MethodUnavailable, LimitExceeded: A forced method cannot run.
        Cancelled: `progress` returned False.
    """
    check_weights(weights)
    if reports is not False or log_sum_exp is not False:
        reports, log_sum_exp = flag("reports", reports), flag("log_sum_exp", log_sum_exp)
    if out is None and is_tensor(q):
        if not log_sum_exp and not in_dynamo():
            found = short_path().attend(q, k, v, weights, options, reports)
            if found is not None:
                return found
        import fastrope._autograd as autograd  # It imports torch.

        bias_table = getattr(options.get("lag_bias"), "_table", None)
        if autograd.needs_operator(q, k, v, weights._table, bias_table, *options.values()):
            return autograd.attend(q, k, v, weights, options, reports, log_sum_exp)
    return _attend_directly(q, k, v, weights, options, out, reports, log_sum_exp)


@untraced
def _attend_directly(
    q: Array, k: Array, v: Array, weights: Weights, options: Any, *rest: Any
) -> Any:
    return _direct.forward(q, k, v, weights._native(), _options.checked(options), *rest)


@untraced
def plan_attention(
    q: Array, k: Array, v: Array, weights: Weights, **options: Unpack[Options]
) -> list[Plan]:
    """What `rope_attention` would do for each head, in time linear in the tokens.

    It takes the same arguments and raises the same errors. Tensors may require gradients.
    """
    check_weights(weights)
    with no_grad():
        inputs = _direct.input_views(q, k, v)
        built = weights._native()
        native = _options.to_native(_options.checked(options), q, k, built)
        return [Plan(*row) for row in _core.plan(*inputs, built, native)]


@untraced
def rope_attention_backward(
    q: ArrayT,
    k: Array,
    v: Array,
    d_output: Array,
    weights: Weights,
    *,
    forward: Result[Any] | None = None,
    request: Collection[Literal["table", "sink_logits", "lag_bias"]] = (),
    d_log_sum_exp: Array | None = None,
    **options: Unpack[Options],
) -> Gradients[ArrayT]:
    """The gradients of sum(d_output * rope_attention(q, k, v, weights, **options)).

    This is for NumPy; with tensors, autograd makes the call.

    Args:
        forward: The Result of the forward call with the same arguments and log_sum_exp=True.
            Without it, the forward pass runs again first.
        request: Which of "table", "sink_logits" and "lag_bias" get a gradient too.
        d_log_sum_exp: The loss's gradient by each row's log-sum-exp, if it depends on them.

    Raises:
        What `rope_attention` does, and InvalidArgument for a paged or 8-bit cache, or a gradient
        that its dtype cannot hold.
    """
    check_weights(weights)
    if isinstance(request, str) or not isinstance(request, Collection):
        raise wrong_type("request", request, "a list of names")
    for name in request:
        choice("an entry of request", name, _direct.REQUESTS)
    earlier = None
    if forward is not None:
        _direct.check_result("forward", forward)
        digests = [(x.error_bound, x.rounding_bound, x.degree) for x in forward.reports]
        earlier = forward.output, digests, forward.log_sum_exp, forward.log_sum_exp_residual
    built, upstream = weights._native(), (d_output, d_log_sum_exp)
    return _direct.backward(q, k, v, built, _options.checked(options), upstream, earlier, request)


@untraced
def merge_attention(first: Result[ArrayT], second: Result[Any]) -> Result[ArrayT]:
    """Joins two results of the same queries over different keys, and leaves both as they are.

    Compute each with log_sum_exp=True and the `query_offset` that makes its lags right. Give
    `sink_logits` to one only. The reports of the result bound its whole error. Autograd reaches the
    outputs and the log-sum-exps of both.
    """
    _direct.check_result("first", first)
    _direct.check_result("second", second)
    if is_tensor(first.output):
        import fastrope._autograd as autograd  # It imports torch.

        arrays = first.output, first.log_sum_exp, second.output, second.log_sum_exp
        if autograd.needs_operator(*arrays):
            return autograd.merge(first, second)
    return _direct.merge(first, second)
