"""The ways to run rotary attention in ONNX Runtime, on bound buffers."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnx
import onnxruntime

from problem import Array, Problem, turns
from sizes import THREADS
from timing import Contender, Form, take_turn

MICROSOFT = "com.microsoft"
Arrays = dict[str, Array]


class Session:
    """A graph whose inputs and outputs are the given arrays themselves."""

    def __init__(self, nodes: list[Any], inputs: Arrays, outputs: Arrays) -> None:
        helper = onnx.helper

        def declare(arrays: Arrays) -> list[Any]:
            return [
                helper.make_tensor_value_info(x, helper.np_dtype_to_tensor_dtype(a.dtype), a.shape)
                for x, a in arrays.items()
            ]

        model = helper.make_model(
            helper.make_graph(nodes, "attention", declare(inputs), declare(outputs)),
            opset_imports=[helper.make_opsetid("", 23), helper.make_opsetid(MICROSOFT, 1)],
            ir_version=10,
        )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = THREADS
        options.log_severity_level = 4
        # Its threads spin during a run, and stop when it ends.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        self.arrays = (inputs, outputs)
        try:
            self.session = onnxruntime.InferenceSession(
                model.SerializeToString(), options, providers=["CPUExecutionProvider"]
            )
        except Exception as error:  # Its exceptions have no other common base.
            raise NotImplementedError(str(error)) from error
        self.binding = self.session.io_binding()
        for bind, arrays in (self.binding.bind_input, inputs), (self.binding.bind_output, outputs):
            for name, array in arrays.items():
                bind(name, "cpu", 0, array.dtype, array.shape, array.ctypes.data)

    def run(self) -> None:
        self.session.run_with_iobinding(self.binding)


def tokens_first(array: Array) -> Array:
    """(head, token, coordinate) as (1, token, head * coordinate)."""
    return np.ascontiguousarray(array.transpose(1, 0, 2)).reshape(1, array.shape[1], -1)


def rotation(problem: Problem, q: Array, k: Array) -> tuple[Callable[[], None], Array, Array]:
    """The faster of the two RotaryEmbedding operators, and the Q and K that it leaves."""
    # The tables start at the first position in use, and are as long as the operators demand.
    first = problem.n - problem.m if problem.keys_rotated else 0
    table = turns(np.arange(first, problem.n), problem.d, problem.base)
    inputs = {"cos": table.real.astype(q.dtype), "sin": table.imag.astype(q.dtype)}
    inputs |= {"q": q, "q_ids": problem.query_positions[None] - first}
    outputs = {"q_out": np.zeros_like(q)}
    heads = {"q": len(problem.q)}
    if not problem.keys_rotated:
        inputs |= {"k": k, "k_ids": np.arange(problem.n)[None]}
        outputs["k_out"] = np.zeros_like(k)
        heads["k"] = len(problem.k)

    def session(domain: str) -> Session:
        nodes = [
            onnx.helper.make_node(
                "RotaryEmbedding",
                [x, f"{x}_ids", "cos", "sin"] if domain else [x, "cos", "sin", f"{x}_ids"],
                [f"{x}_out"],
                domain=domain,
                interleaved=1,
                num_heads=count,
            )
            for x, count in heads.items()
        ]
        return Session(nodes, inputs, outputs)

    def seconds(candidate: Session) -> float:
        return take_turn(Contender(candidate.run, lambda: q)).seconds

    faster = min(session(""), session(MICROSOFT), key=seconds)
    return faster.run, outputs["q_out"], outputs.get("k_out", k)


def attention(
    operator: str, problem: Problem, inputs: Arrays, caches: Arrays, **attributes: int | str
) -> tuple[Callable[[], None], Callable[[], Array]]:
    """The operator's run, and a function that gives its output as (head, token, coordinate)."""
    y = np.full_like(inputs["q"], np.nan)
    outputs = {"y": y} | caches
    names = list(inputs)
    if "bias" in inputs:  # MultiHeadAttention takes it after two inputs that are left out.
        names[-1:-1] = ["", ""]
    node = onnx.helper.make_node(operator, names, list(outputs), **attributes)

    def output() -> Array:
        return y[0] if y.ndim == 4 else y.reshape(problem.m, -1, problem.d).transpose(1, 0, 2)

    return Session([node], inputs, outputs).run, output


def standard(problem: Problem) -> Contender:
    rotate, q, k = rotation(problem, problem.q[None], problem.k[None])
    inputs = {"q": q, "k": k, "v": problem.v[None]}
    if problem.additive_mask is not None:
        inputs["mask"] = problem.additive_mask
    causal = problem.causal and problem.m == problem.n
    attend, output = attention("Attention", problem, inputs, {}, is_causal=int(causal))
    return Contender(attend, output, rotate)


def multi_head(heads_first: bool, problem: Problem) -> Contender:
    """K and V with heads first save it a transposition, but rule out its tiled kernel."""
    if len(problem.q) != len(problem.k):
        raise NotImplementedError("it has no grouped heads")
    k, v = (x[None] if heads_first else tokens_first(x) for x in (problem.k, problem.v))
    rotate, q, k = rotation(problem, tokens_first(problem.q), k)
    inputs = {"q": q, "k": k, "v": v}
    if problem.additive_mask is not None:
        inputs["bias"] = problem.additive_mask[None, None]
    attend, output = attention(
        "MultiHeadAttention",
        problem,
        inputs,
        {},
        domain=MICROSOFT,
        num_heads=len(problem.q),
        unidirectional=int(problem.causal and problem.m == problem.n),
    )
    return Contender(attend, output, rotate)


def group_query(flash: bool, problem: Problem) -> Contender:
    """The last m keys and values arrive as new ones, and go into the cache in place."""
    if problem.mask is not None:
        raise NotImplementedError("it is given no mask but its own causal one")
    new_k, new_v = (tokens_first(x[:, -problem.m :]) for x in (problem.k, problem.v))
    rotate, q, k = rotation(problem, tokens_first(problem.q), new_k)
    k_cache, v_cache = problem.k[None].copy(), problem.v[None].copy()
    inputs = {"q": q, "k": k, "v": new_v, "past_k": k_cache, "past_v": v_cache}
    inputs["last"] = np.array([problem.n - 1], dtype=np.int32)
    inputs["length"] = np.array(problem.n, dtype=np.int32)
    attributes = {"num_heads": len(problem.q), "kv_num_heads": len(problem.k)}
    if not problem.causal and problem.m > 1:
        attributes["causal"] = 0
    os.environ["ORT_GQA_DISABLE_FLASH_ATTENTION"] = "0" if flash else "1"
    caches = {"present_k": k_cache, "present_v": v_cache}
    attend, output = attention(
        "GroupQueryAttention", problem, inputs, caches, domain=MICROSOFT, **attributes
    )
    return Contender(attend, output, rotate)


def is_masked(problem: Problem) -> bool:
    return problem.causal or problem.mask is not None


# MultiHeadAttention tiles only without a mask, and GroupQueryAttention only with one.
FORMS = [
    Form("MHA", partial(multi_head, False), stores_logits=is_masked),
    Form("MHA heads first", partial(multi_head, True), stores_logits=lambda _: True),
    Form("GQA", partial(group_query, True), stores_logits=lambda problem: not problem.causal),
    Form("GQA untiled", partial(group_query, False), stores_logits=lambda _: True),
    Form("Attention", standard, stores_logits=lambda _: True),
]
