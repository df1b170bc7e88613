"""Causal rotary attention over a stream of any length, in constant memory and time per token."""

from __future__ import annotations

import io
import os
import threading
from pathlib import Path
from typing import IO, Any, Literal, overload

from . import _arrays, _core
from ._arrays import Array, ArrayT
from ._checks import INSTRUCTION_SETS, InstructionSet, byte_count, choice, flag, integer, real
from ._errors import wrong_type
from ._pytorch import untraced
from ._results import Result, record
from ._rotary import Rotary, unwrap
from ._threads import threads_for


class StreamingAttention:
    """One head's sums over all keys so far, by the method low_rank. It needs small logits.

    Arrays are (tokens, coordinates), and those of one call have the same dtype. A call that raises
    leaves the state as it was. Copies and pickles are independent. There are no gradients.

    Args:
        d, dv: The coordinates of queries and keys, and of values.
        query_norm, key_norm: A promise that no query, or key, is longer.
        tolerance: The largest absolute error in any output entry; above 0.
        value_span: A promise that no column of v has a larger max - min over the whole stream.
        first_position: Of the first token.
        scale, threads, memory_limit, instruction_set: As in `fastrope.Options`.

    Raises:
        LimitExceeded, MethodUnavailable: The promises are too weak for the tolerance.
    """

    def __init__(
        self,
        d: int,
        dv: int,
        rope: Rotary,
        *,
        query_norm: float,
        key_norm: float,
        tolerance: float,
        value_span: float = 2.0,
        scale: float | None = None,
        first_position: int = 0,
        threads: int = 0,
        memory_limit: int | None = None,
        instruction_set: InstructionSet = "automatic",
    ) -> None:
        self._start(
            integer("d", d),
            integer("dv", dv),
            rope,
            real("query_norm", query_norm),
            real("key_norm", key_norm),
            real("tolerance", tolerance),
            real("value_span", value_span),
            None if scale is None else real("scale", scale),
            integer("first_position", first_position),
            None if memory_limit is None else byte_count("memory_limit", memory_limit),
            choice("instruction_set", instruction_set, INSTRUCTION_SETS),
            threads,
        )

    def _start(self, *declared: Any) -> None:
        d, dv, rope, *options, threads = self._declared = declared
        self._state = _core.stream(d, dv, unwrap(rope), *options, threads_for(None, threads))
        self._dv = dv
        # The calls release the GIL, so it does not keep two threads apart.
        self._lock = threading.Lock()

    @overload
    def feed(self, q: ArrayT, k: Array, v: Array, *, reports: Literal[False] = False) -> ArrayT: ...
    @overload
    def feed(self, q: ArrayT, k: Array, v: Array, *, reports: Literal[True]) -> Result[ArrayT]: ...
    @untraced
    def feed(self, q: Array, k: Array, v: Array, *, reports: bool = False) -> Any:
        """Appends tokens, and returns their outputs. Each query sees the keys up to its own.

        Raises InvalidArgument for a token that breaks a promise, and MethodUnavailable for one
        whose output cannot be kept within the tolerance.
        """
        return self._answer(self._state.feed, q, _arrays.matrices(q=q, k=k, v=v), reports)

    @untraced
    def absorb(self, k: Array, v: Array) -> None:
        """Appends keys and values without computing outputs."""
        views = _arrays.matrices(k=k, v=v)
        with self._lock:
            self._state.absorb(*views)

    @overload
    def attend(
        self, q: ArrayT, first_position: int, *, reports: Literal[False] = False
    ) -> ArrayT: ...
    @overload
    def attend(
        self, q: ArrayT, first_position: int, *, reports: Literal[True]
    ) -> Result[ArrayT]: ...
    @untraced
    def attend(self, q: Array, first_position: int, *, reports: bool = False) -> Any:
        """The outputs of queries at first_position onwards, which see every key so far."""
        arguments = [*_arrays.matrices(q=q), integer("first_position", first_position)]
        return self._answer(self._state.attend, q, arguments, reports)

    def _answer(self, call: Any, q: Array, arguments: list[Any], reports: bool) -> Any:
        reports = flag("reports", reports)
        output = _arrays.empty(q, (len(q), self._dv))
        with self._lock:
            row = call(*arguments, _arrays.view_of_new(output))
        made = record("forward", [row])
        return Result(output, made) if reports else output

    def merge(self, other: StreamingAttention) -> None:
        """Adds the keys of a stream with the same declarations, over other positions."""
        if not isinstance(other, StreamingAttention):
            raise wrong_type("other", other, "a StreamingAttention")
        with other._lock:  # One lock at a time, so that two merges cannot wait for each other.
            copy = other._state.copy()
        with self._lock:
            self._state.merge(copy)

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Writes the state to a path or a binary file, in the C++ library's format."""
        with self._lock:
            saved = self._state.save()
        if isinstance(file, (str, os.PathLike)):
            Path(file).write_bytes(saved)
        else:
            _check_binary(file, "write").write(saved)

    def load(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Replaces the state by a saved one with the same declarations, or raises FormatError."""
        if isinstance(file, (str, os.PathLike)):
            with open(file, "rb") as opened:
                return self.load(opened)
        with self._lock:
            self._state.load(_check_binary(file, "read").read)

    @property
    def position(self) -> int:
        """That of the next token."""
        with self._lock:
            return self._state.position()

    @property
    def tokens(self) -> int:
        """The keys so far."""
        with self._lock:
            return self._state.tokens()

    @property
    def degree(self) -> int:
        """That of the expansion's polynomial."""
        with self._lock:
            return self._state.degree()

    @property
    def terms(self) -> int:
        """The monomials in the expansion."""
        with self._lock:
            return self._state.terms()

    def __getstate__(self) -> tuple[tuple[Any, ...], bytes]:
        with self._lock:
            return self._declared, self._state.save()

    def __setstate__(self, state: tuple[tuple[Any, ...], bytes]) -> None:
        self._start(*state[0])
        self.load(io.BytesIO(state[1]))


def _check_binary(file: IO[bytes], method: str) -> IO[bytes]:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise wrong_type("file", file, "a path, or a file opened in binary mode")
    return file
