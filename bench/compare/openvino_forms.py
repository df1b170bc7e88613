"""The ways to run rotary attention in OpenVINO, on shared buffers."""

import sys
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from problem import Array, Problem, turns
from sizes import THREADS
from timing import Contender, Form

# Importing OpenVINO's model converter reports to a telemetry server. These entries make both
# imports fail, which OpenVINO allows for.
sys.modules.update(dict.fromkeys(("openvino.tools.ovc", "openvino_telemetry")))  # type: ignore[arg-type]
ov = import_module("openvino")
op = import_module("openvino.opset13")

CORE = ov.Core()
SETTINGS = {
    "PERFORMANCE_HINT": "LATENCY",
    "INFERENCE_PRECISION_HINT": "f32",
    "INFERENCE_NUM_THREADS": THREADS,
    "ENABLE_HYPER_THREADING": True,
    "ENABLE_CPU_PINNING": False,
}


def shared(array: Array) -> Any:
    return ov.Tensor(array, shared_memory=True)


def parameters(arrays: list[Array]) -> list[Any]:
    return [op.parameter(array.shape, array.dtype) for array in arrays]


class Request:
    """A compiled model whose inputs and outputs are the given arrays themselves."""

    def __init__(
        self, model: Any, inputs: list[Array], outputs: list[Array], **settings: str
    ) -> None:
        self.request = CORE.compile_model(model, "CPU", SETTINGS | settings).create_infer_request()
        self.set_inputs(inputs)
        self.outputs = outputs
        for at, array in enumerate(outputs):
            self.request.set_output_tensor(at, shared(array))

    def set_inputs(self, inputs: list[Array]) -> None:
        self.inputs = inputs  # OpenVINO does not keep them alive.
        for at, array in enumerate(inputs):
            self.request.set_input_tensor(at, shared(array))

    def run(self) -> None:
        self.request.infer(share_outputs=True)


def half_split(tokens: Array) -> Array:
    """With a batch axis, and paired as OpenVINO's fused rotation wants it."""
    return np.ascontiguousarray(
        np.concatenate([tokens[..., 0::2], tokens[..., 1::2]], axis=-1)[None]
    )


def rotation(problem: Problem) -> tuple[Callable[[], object], Array, Array]:
    """The pattern that OpenVINO fuses into its RoPE node, and the Q and K that it leaves."""
    sources = [(half_split(problem.q), problem.query_positions)]
    if not problem.keys_rotated:
        sources.append((half_split(problem.k), np.arange(problem.n)))
    inputs, declared, results = [], [], []
    for tokens, positions in sources:
        table = np.tile(turns(positions, problem.d, problem.base), 2)[None, None]
        arrays = [tokens, table.real.astype(tokens.dtype), table.imag.astype(tokens.dtype)]
        x, cos, sin = parameters(arrays)
        low = op.slice(x, [0], [problem.d // 2], [1], [3])
        high = op.slice(x, [problem.d // 2], [np.iinfo(np.int64).max], [1], [3])
        swapped = op.concat([op.multiply(high, tokens.dtype.type(-1)), low], -1)
        results.append(op.add(op.multiply(x, cos), op.multiply(swapped, sin)))
        inputs += arrays
        declared += [x, cos, sin]
    turned = [np.zeros_like(tokens) for tokens, _ in sources]
    rotate = Request(ov.Model(results, declared), inputs, turned).run
    return rotate, turned[0], half_split(problem.k) if problem.keys_rotated else turned[1]


def stateless(problem: Problem, **settings: str) -> Contender:
    if len(problem.q) != len(problem.k):
        raise NotImplementedError("it has no grouped heads")
    rotate, q, k = rotation(problem)
    mask = problem.additive_mask
    inputs = [q, k, problem.v[None]] + ([] if mask is None else [mask[None, None]])
    declared = parameters(inputs)
    causal = problem.causal and mask is None and problem.m > 1
    result = op.scaled_dot_product_attention(*declared, causal=causal)
    output = np.full_like(q, np.nan)
    attend = Request(ov.Model([result], declared), inputs, [output], **settings).run
    return Contender(attend, lambda: output[0], rotate)


def in_bfloat16(problem: Problem) -> Contender:
    if "BF16" not in CORE.get_property("CPU", "OPTIMIZATION_CAPABILITIES"):
        raise NotImplementedError("this processor has no bfloat16 products")
    return stateless(problem, INFERENCE_PRECISION_HINT="bf16")


def stateful_model(problem: Problem, masked: bool) -> Any:
    """Attention on a cache that the request holds, in the pattern that OpenVINO fuses."""
    heads, key_heads, d = len(problem.q), len(problem.k), problem.d
    q, k, v = (
        op.parameter([-1, count, -1, d], np.float32) for count in (heads, key_heads, key_heads)
    )
    beams = op.parameter([-1], np.int32)
    masks = [op.parameter([-1, 1, -1, -1], np.float32)] if masked else []
    caches, sinks = [], []
    for name, new in ("k", k), ("v", v):
        info = ov.op.util.VariableInfo()
        info.data_shape, info.data_type = new.get_partial_shape(), ov.Type.f32
        info.variable_id = name
        variable = ov.op.util.Variable(info)
        past = op.read_value(op.constant(np.zeros((1, key_heads, 0, d), np.float32)), variable)
        whole = op.concat([op.gather(past, beams, 0), new], 2)
        sinks.append(op.assign(whole, variable))
        if heads > key_heads:
            ones = np.ones((1, 1, heads // key_heads, 1, 1), np.float32)
            whole = op.multiply(op.unsqueeze(whole, 2), ones)
            whole = op.reshape(whole, [0, heads, -1, d], special_zero=True)
        caches.append(whole)
    result = op.scaled_dot_product_attention(q, *caches, *masks, causal=False)
    return ov.Model([op.result(result)], sinks, [q, k, v, beams, *masks])


def stateful(problem: Problem) -> Contender:
    """Each run adds m tokens to the cache, so the cache is set back before it."""
    m, n = problem.m, problem.n
    if not problem.keys_rotated or problem.folds > 1 or 2 * m > n:
        raise NotImplementedError("it is for a few queries on a cache")
    rotate, q, _ = rotation(replace(problem, q=problem.q.astype(np.float32)))
    caches = {"k": half_split(problem.k), "v": problem.v[None]}

    def tokens(name: str, start: int, end: int) -> Array:
        return caches[name][:, :, start:end].astype(np.float32, order="C")

    def inputs(end: int) -> list[Array]:
        mask = problem.additive_mask
        masks = [] if mask is None else [mask[None, None, :, -end:].astype(np.float32)]
        return [q, *(tokens(x, end - m, end) for x in "kv"), np.zeros(1, np.int32), *masks]

    earlier, last = inputs(n - m), inputs(n)
    past = {name: tokens(name, 0, n - 2 * m) for name in "kv"}
    precision = "f16" if problem.k.dtype == np.float16 else "f32"
    model = stateful_model(problem, problem.additive_mask is not None)
    cached = Request(model, last, [], KV_CACHE_PRECISION=precision)

    def prepare() -> None:
        """An earlier step makes the cache grow its buffers, so that the timed one need not."""
        for state in cached.request.query_state():
            state.state = shared(past[state.name])
        cached.set_inputs(earlier)
        cached.run()
        cached.set_inputs(last)

    def output() -> Array:
        return np.array(cached.request.get_output_tensor(0).data[0], dtype=problem.q.dtype)

    return Contender(cached.run, output, rotate, prepare=prepare)


FORMS = [Form("SDPA", stateless), Form("stateful SDPA", stateful)]
