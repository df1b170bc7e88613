"""fastrope and the naive baselines, through the C functions of shim.cpp."""

import ctypes
import os
import weakref
from ctypes import c_char, c_char_p, c_double, c_int64, c_void_p
from functools import cache

import numpy as np

from problem import Array, Problem, rotated
from sizes import THREADS
from timing import Contender

METHODS = ("automatic", "naive", "tiled", "fft", "low_rank", "sparse")


class UnavailableError(Exception):
    """The forced method refused the input, or ran past its time limit."""


class Call(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("q", "k", "v", "output", "weights")),
        *((name, c_int64) for name in ("element_bytes", "heads", "key_heads", "m", "n", "d")),
        *((name, c_int64) for name in ("causal", "keys_rotated", "method", "threads")),
        *((name, c_double) for name in ("tolerance", "time_limit")),
        *((name, c_void_p) for name in ("mask", "value_bounds")),
        ("value_bound", c_double),
        *((name, c_int64) for name in ("window", "cache_bytes")),
    )


class Report(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("method", "degree", "terms", "exact_rows")),
        *((name, c_double) for name in ("error_bound", "logit_bound")),
        *((name, c_double) for name in ("rounding_bound", "kept_share")),
        ("reason", c_char * 512),
    )


@cache
def shim() -> ctypes.CDLL:
    loaded = ctypes.CDLL(os.environ["FASTROPE_SHIM"])
    loaded.compare_message.restype = c_char_p
    loaded.compare_instruction_set.restype = c_char_p
    loaded.compare_compiler.restype = c_char_p
    loaded.compare_read.restype = ctypes.c_uint64
    return loaded


def invoke(name: str, *arguments: object) -> None:
    status = getattr(shim(), f"compare_{name}")(*arguments)
    if status != 0:
        raise (UnavailableError if status == 1 else RuntimeError)(shim().compare_message().decode())


def address(array: Array) -> c_void_p:
    if not array.flags.c_contiguous:
        raise ValueError("the shim takes dense arrays")
    return c_void_p(array.ctypes.data)


def describe(problem: Problem, q: Array, k: Array, output: Array) -> Call:
    pointers = (address(x) for x in (q, k, problem.v, output))
    shape = (q.itemsize, len(q), len(k), problem.m, problem.n, problem.d)
    call = Call(*pointers, None, *shape, problem.causal, problem.keys_rotated, 0, THREADS)
    call.mask = None if problem.mask is None else address(problem.mask)
    call.window = problem.window
    call.cache_bytes = k.itemsize
    return call


class Attention:
    """One batched call, ready to repeat. A time limit of 0 is none."""

    def __init__(
        self, problem: Problem, method: str, tolerance: float = 0, time_limit: float = 0
    ) -> None:
        self.problem = problem
        self.output = np.full_like(problem.q, np.nan)
        self.reports = (Report * len(problem.q))()
        weights = c_void_p()
        blocks = None if problem.blocks is None else address(problem.blocks)
        self.call = describe(problem, problem.q, problem.k, self.output)
        call = ctypes.byref(self.call)
        invoke("make_weights", call, c_double(problem.base), blocks, ctypes.byref(weights))
        weakref.finalize(self, shim().compare_free_weights, weights)
        self.call.weights = weights
        self.call.method = METHODS.index(method)
        self.call.tolerance = tolerance
        self.call.time_limit = time_limit

    def value_bounds(self) -> Array:
        bounds = np.zeros(self.problem.v.shape[:2], dtype=np.float32)
        invoke("bound_values", ctypes.byref(self.call), address(bounds))
        return bounds

    def declare(self, value_bounds: Array) -> None:
        self.declared = value_bounds  # Keeps them alive.
        self.call.value_bounds = address(value_bounds)

    def plan(self) -> Report:
        invoke("plan", ctypes.byref(self.call), self.reports)
        return Report.from_buffer_copy(self.reports[0])

    def run(self) -> Report:
        """Returns the report of the first head."""
        invoke("attention", ctypes.byref(self.call), self.reports)
        return Report.from_buffer_copy(self.reports[0])

    def contender(self) -> Contender:
        return Contender(self.run, lambda: self.output)


def naive(problem: Problem, form: str) -> Contender:
    """`form` is "loop" or "products". Both get Q and K rotated."""
    q = rotated(problem.q, problem.query_positions, problem.base)
    output = np.full_like(q, np.nan)

    def attend() -> None:
        invoke(f"naive_{form}", ctypes.byref(describe(problem, q, problem.rotated_k, output)))

    return Contender(attend, lambda: output)


def toeplitz(column: Array, row: Array, x: Array) -> Contender:
    y = np.full_like(x, np.nan)

    def multiply() -> None:
        pointers = (address(array) for array in (column, row, x, y))
        invoke("toeplitz", *pointers, c_int64(len(x)), c_int64(x.itemsize))

    return Contender(multiply, lambda: y)


def reader(buffer: Array, streams: int) -> Contender:
    """Reads the buffer once, each thread from `streams` places at a time."""
    sizes = (c_int64(buffer.nbytes), c_int64(streams), c_int64(THREADS))
    return Contender(lambda: shim().compare_read(address(buffer), *sizes), lambda: buffer)
