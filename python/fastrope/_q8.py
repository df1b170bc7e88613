"""Keys and values in ggml's 8-bit format."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from . import _arrays, _core
from ._arrays import Array, View
from ._errors import invalid
from ._pytorch import is_tensor, untraced
from ._tensors import address_of, check_placement
from ._threads import threads_for

_BLOCK_NUMBERS, _BLOCK_BYTES = 32, 34
_NO_ROTATION = _core.rotary(0, 0, 1.0)


@dataclass(frozen=True, eq=False)
class Q8Array:
    """Marks bytes as keys or values in ggml's q8_0, without copying them.

    `blocks` is a uint8 array or tensor of the shape (..., tokens, 34 * d / 32): for every 32
    coordinates, a float16 scale and 32 signed bytes. Zeros make an empty cache. Indexing applies to
    the blocks, so leave the last axis whole.
    """

    blocks: Array

    def __post_init__(self) -> None:
        if is_tensor(self.blocks):
            check_placement("blocks", self.blocks)
        else:
            _arrays.check_array("blocks", self.blocks)
        _arrays.check_axes("blocks", self.blocks)
        if _arrays.dtype_name(self.blocks) != "uint8":
            raise _arrays.wrong_dtype("blocks", self.blocks, "uint8")
        if self.blocks.shape[-1] % _BLOCK_BYTES != 0:
            fact = f"has {self.blocks.shape[-1]} bytes a token"
            raise invalid("blocks", fact, f"q8_0 needs a multiple of {_BLOCK_BYTES}")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the numbers."""
        return (*self.blocks.shape[:-1], self.blocks.shape[-1] // _BLOCK_BYTES * _BLOCK_NUMBERS)

    def __getitem__(self, index: Any) -> Q8Array:
        return Q8Array(self.blocks[index])

    @staticmethod
    @untraced
    def quantize(x: Array) -> Q8Array:
        """Rounds `x`, whose number of coordinates is a multiple of 32."""
        source = _arrays.view("x", x, holds=_arrays.CACHE)
        count, rest = divmod(x.shape[-1], _BLOCK_NUMBERS)
        if rest != 0:
            raise invalid("x", f"has {x.shape[-1]} coordinates", "q8_0 needs a multiple of 32")
        result = Q8Array(_arrays.empty(x, (*x.shape[:-1], count * _BLOCK_BYTES), "uint8"))
        _core.rotate(source, cache_view("x", result), _NO_ROTATION, 0, threads_for(x))
        return result

    @untraced
    def dequantize(self) -> Array:
        """The numbers, in float32."""
        source = cache_view("blocks", self)
        result = _arrays.empty(self.blocks, self.shape, "float32")
        _core.rotate(source, _arrays.view_of_new(result), _NO_ROTATION, 0, threads_for(result))
        return result


def storage(array: Array | Q8Array) -> Array:
    return array.blocks if isinstance(array, Q8Array) else array


def cache_view(name: str, array: Array | Q8Array, *, written: bool = False) -> View:
    """As `_arrays.view`, for the arguments that may also be in q8_0."""
    if not isinstance(array, Q8Array):
        return _arrays.view(name, array, written=written, holds=_arrays.CACHE)
    blocks = array.blocks
    if _arrays.check_array(name, blocks):
        address, strides = address_of(name, blocks), blocks.stride()
    else:
        address, strides = blocks.ctypes.data, blocks.strides
    steps = [step for step, extent in zip(strides[:-1], blocks.shape, strict=False) if extent > 1]
    whole = address % 2 == 0 and strides[-1] == 1 and all(s % _BLOCK_BYTES == 0 for s in steps)
    if not whole and 0 not in blocks.shape:
        fact = f"has the strides {strides}, at an address of {address % 2} modulo 2"
        raise invalid(name, fact, "q8_0 needs whole blocks of 34 adjacent bytes, at even addresses")
    if written:
        _arrays.mark_as_written(name, blocks)
    in_numbers = (*(stride // _BLOCK_BYTES * _BLOCK_NUMBERS for stride in strides[:-1]), 1)
    found = address, _arrays.Q8_0, array.shape, in_numbers, blocks
    _arrays.check_limits(name, found, _arrays.CACHE)
    return found
