# The compiled module, python/src. It is private, and takes every argument by position.
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._arrays import View
from ._checks import InstructionSet
from ._threads import Threads

_Indices: TypeAlias = NDArray[np.int64]
_Numbers: TypeAlias = NDArray[np.float64]
_Row: TypeAlias = tuple[Any, ...]  # the fields of a Report
_Result: TypeAlias = tuple[list[_Row], _Numbers, _Numbers]
_Weights: TypeAlias = Rotary | RelativeWeights

version: str
compiler: str
has_fftw: bool
drowns_floats: float
drowns_doubles: float

def best_instruction_set() -> InstructionSet: ...
def borrow_threads_of(library_path: str, /) -> bool: ...

class Rotary:
    def starting_at(self, first: int, /) -> Rotary: ...
    def with_axes(self, count: int, axis_of_pair: list[int], /) -> Rotary: ...
    def with_sections(self, sections: list[int], /) -> Rotary: ...
    def with_interleaved_sections(self, sections: list[int], /) -> Rotary: ...
    def axes(self) -> int: ...
    def fields(self) -> tuple[int, float, list[float], float, int, int, list[int]]: ...

class RelativeWeights:
    def support(self) -> list[tuple[int, int]]: ...
    def table(self) -> _Numbers: ...

class LagBias:
    def at(self, head: int, lag: int, /) -> float: ...

class Stream:
    def feed(self, q: View, k: View, v: View, out: View, /) -> _Row: ...
    def absorb(self, k: View, v: View, /) -> None: ...
    def attend(self, q: View, first_position: int, out: View, /) -> _Row: ...
    def merge(self, other: Stream, /) -> None: ...
    def copy(self) -> Stream: ...
    def save(self) -> bytes: ...
    def load(self, read: Callable[[int], bytes], /) -> None: ...
    def position(self) -> int: ...
    def tokens(self) -> int: ...
    def degree(self) -> int: ...
    def terms(self) -> int: ...

def rotary(size: int, pairing: int, base: float, /) -> Rotary: ...
def from_frequencies(frequencies: list[float], pairing: int, factor: float, /) -> Rotary: ...
def axial_rotary(size: int, pairing: int, axes: int, base: float, /) -> Rotary: ...

# These take the members of a scaling, the parts of a recipe or a stream's declarations, in order.
scale_linear: Callable[..., Rotary]
scale_dynamic_ntk: Callable[..., Rotary]
scale_ntk_alpha: Callable[..., Rotary]
scale_proportional: Callable[..., Rotary]
scale_yarn: Callable[..., Rotary]
scale_llama3: Callable[..., Rotary]
scale_longrope: Callable[..., Rotary]
relative_weights: Callable[..., RelativeWeights]
rotary_weights: Callable[..., RelativeWeights]
rerope_weights: Callable[..., RelativeWeights]
leaky_rerope_weights: Callable[..., RelativeWeights]
xpos_weights: Callable[..., RelativeWeights]
lag_bias: Callable[..., LagBias]
on_grid: Callable[..., LagBias]
alibi: Callable[..., LagBias]
alibi_with_slopes: Callable[..., LagBias]
t5: Callable[..., LagBias]
stream: Callable[..., Stream]

class Outcomes:
    def reports(self) -> list[_Row]: ...
    def digests(self) -> _Numbers: ...
    def log_sums(self) -> _Numbers: ...
    def residuals(self) -> _Numbers: ...

class ShortPath:
    def __init__(self, torch: ModuleType, is_traced: Any, recorders: Any, /) -> None: ...
    # These take the arguments that src/short_path.cpp lists, and return None if they decline them.
    attend: Callable[..., Any]
    stand_in: Callable[..., Any]
    differentiate: Callable[..., Any]
    def may_have_row_below(self, mask: Any, limit: float, /) -> bool: ...

def attend(
    q: View,
    k: View,
    v: View,
    out: View,
    is_fresh: bool,
    weights: _Weights,
    options: dict[str, Any],
    /,
) -> Outcomes: ...
def restore_outcomes(digests: _Numbers, log_sums: _Numbers, residuals: _Numbers, /) -> Outcomes: ...
def plan(
    q: View, k: View, v: View, weights: _Weights, options: dict[str, Any], /
) -> list[_Row]: ...
def backward(
    q: View,
    k: View,
    v: View,
    out: View,
    forward: Outcomes | None,
    d_output: View,
    gradients: tuple[View, ...],
    weights: _Weights,
    options: dict[str, Any],
    of_table: bool,
    of_sink_logits: bool,
    of_lag_bias: bool,
    d_log_sum_exp: _Numbers,
    allow_overflow: bool,
    with_reports: bool,
    /,
) -> tuple[list[_Row] | None, _Numbers, list[float], _Numbers]: ...
def merge(out: View, first: _Result, other_out: View, second: _Result, /) -> _Result: ...
def rotate(x: View, out: View, rope: Rotary, first: int, threads: Threads, /) -> None: ...
def rotate_at(
    x: View, out: View, rope: Rotary, positions: _Indices, threads: Threads, /
) -> None: ...
def shift_all(x: View, out: View, rope: Rotary, distance: int, threads: Threads, /) -> None: ...
def shift_each(
    x: View, out: View, rope: Rotary, distances: _Indices, threads: Threads, /
) -> None: ...
def write_to_cache(
    k: View,
    v: View | None,
    key_cache: View,
    value_cache: View | None,
    slots: _Indices,
    rope: Rotary,
    positions: _Indices,
    threads: Threads,
    /,
) -> None: ...
def bound_values(v: View, out: View, /) -> None: ...
def check_limits(name: str, view: View, holds: int, /) -> None: ...
def toeplitz_product(column: View, row: View, x: View, out: View, /) -> None: ...
