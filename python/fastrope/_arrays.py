"""Describes NumPy arrays and PyTorch tensors to the compiled module, which reads them in place."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _core
from ._checks import integer
from ._errors import LimitExceeded, invalid, wrong_type
from ._pytorch import in_dynamo, is_tensor, is_traced, loaded_torch, untraced
from ._tensors import address_of, check_readable, tensors_in

#: A NumPy array or a CPU tensor. The type cannot be spelt out without importing PyTorch.
Array: TypeAlias = Any
ArrayT = TypeVar("ArrayT")
#: (address, element type, shape, strides in elements, the object that owns the memory)
View: TypeAlias = tuple[int, int, tuple[int, ...], tuple[int, ...], object]

# The C++ ElementType of each dtype. NumPy has bfloat16 by way of the package ml_dtypes.
_ELEMENT_TYPES = {"float32": 0, "float64": 1, "float16": 2, "bfloat16": 3, "bool": 4}
FLOAT32, FLOAT64, BOOL, Q8_0 = 0, 1, 4, 5
_dtypes_seen: dict[object, int | None] = {}
# What an array holds, which decides the limits on its shape. They are in the order of C++'s Holds.
NUMBERS, CACHE, BOOLEAN_MASK, LONG_ROWS = range(4)
_WITHIN_ANY_LIMIT = 4096  # No shape is past a limit unless it has a longer axis.
_MOST_TOKENS = 2**32


def dtype_name(array: Array) -> str:
    return str(getattr(array.dtype, "name", array.dtype)).removeprefix("torch.")


def wrong_dtype(name: str, array: Array, wanted: str | None = None) -> TypeError:
    wanted = wanted or ("bool" if name == "mask" else "float16, bfloat16, float32 or float64")
    return TypeError(f"fastrope: {name} holds {dtype_name(array)}; it must hold {wanted}")


def _element_type(name: str, array: Array) -> int:
    found = _dtypes_seen.get(array.dtype)
    if found is None:
        found = _dtypes_seen[array.dtype] = _ELEMENT_TYPES.get(dtype_name(array))
    if found is None or (found == BOOL) != (name == "mask"):
        raise wrong_dtype(name, array)
    return found


def check_array(name: str, array: object) -> bool:
    """Returns whether it is a tensor."""
    if is_tensor(array):
        check_readable(name, array)
        return True
    if not isinstance(array, np.ndarray):
        raise wrong_type(name, array, "a NumPy array or a PyTorch tensor")
    # NumPy imports numpy.ma on first use, which a plain array should not have to wait for.
    if type(array) is not np.ndarray and isinstance(array, np.ma.MaskedArray):
        raise wrong_type(name, array, "a plain array, as its mask would be lost")
    return False


def check_axes(name: str, array: Array, fewest: int = 2, most: int = 4) -> None:
    if not fewest <= array.ndim <= most:
        wanted = f"{fewest} to {most}" if fewest < most else str(most)
        raise invalid(name, f"has the shape {tuple(array.shape)}", f"it must have {wanted} axes")


def view(
    name: str, array: Array, fewest_axes: int = 2, *, written: bool = False, holds: int = NUMBERS
) -> View:
    """An input that is misaligned, byte-swapped or lazily negated is copied; an output, refused."""
    tensor = check_array(name, array)
    check_axes(name, array, fewest_axes)
    found = _describe(name, array, _element_type(name, array))
    check_limits(name, found, holds)
    if tensor:
        plain = found[0] % array.itemsize == 0 and not array.is_neg()
    else:
        plain = array.flags.aligned and array.dtype.isnative
    if not plain:
        if written:
            raise invalid(name, "is misaligned, byte-swapped or negated", "an output must not be")
        copy = copy_of(found) if tensor else array.astype(array.dtype.newbyteorder("="))
        return _describe(name, copy, found[1])
    if written:
        mark_as_written(name, array)
    return found


def check_limits(name: str, found: View, holds: int) -> None:
    """The library would refuse it too, but only once a result of its size had been allocated."""
    if found[2] and max(found[2]) > _WITHIN_ANY_LIMIT:
        _core.check_limits(name, found, holds)


def view_of_new(array: Array) -> View:
    """For an array that fastrope has just made, which needs no checks but that of its storage."""
    return _describe("the result", array, _element_type("the result", array))


def _describe(name: str, array: Array, element_type: int) -> View:
    if not isinstance(array, np.ndarray):
        return address_of(name, array), element_type, array.shape, array.stride(), array
    size = array.itemsize
    strides = tuple([stride // size for stride in array.strides])
    return array.ctypes.data, element_type, array.shape, strides, array


def _bits(found: View) -> NDArray[Any]:
    """The same memory, as unsigned integers of the entries' size.

    Tensors are copied and converted through this. PyTorch would start its threads for that, which
    hangs in a forked child.
    """
    address, _, shape, strides, _ = found
    owner: Array = found[4]
    size = owner.itemsize
    if 0 in shape:
        return np.empty(shape, f"u{size}")
    interface = {
        "version": 3,
        "data": (address, False),
        "typestr": np.dtype(f"u{size}").str,
        "shape": tuple(shape),
        "strides": tuple([stride * size for stride in strides]),
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=owner))


def copy_of(found: View) -> Array:
    """A dense, aligned copy of the array behind a view."""
    source: Array = found[4]
    copy = empty_heads(source, source.shape[-1])
    bits = _bits(_describe("the result", copy, found[1]))
    bits[...] = _bits(found)
    if is_tensor(source) and source.is_neg():
        bits ^= bits.dtype.type(1 << (8 * bits.itemsize - 1))
    return copy


def scale_or_spoil(array: Array, factor: float) -> None:
    """Multiplies a new float64 array by `factor`, and fills any other with NaN."""
    found = view_of_new(array)
    if found[1] == FLOAT64:
        with np.errstate(all="ignore"):
            _bits(found).view(np.float64)[...] *= factor
    else:
        _bits(found)[...] = 256**array.itemsize - 1


def matrices(holds: int = NUMBERS, /, **arrays: Array) -> list[View]:
    """For the calls that take only arrays of two axes, all of one floating-point dtype."""
    views = [view(name, array, 0, holds=holds) for name, array in arrays.items()]
    for (name, array), found in zip(arrays.items(), views, strict=True):
        check_axes(name, array, 2, 2)
        if found[1] != views[0][1]:
            raise wrong_dtype(
                name, array, f"one floating-point type with all of {', '.join(arrays)}"
            )
    return views


def mark_as_written(name: str, array: Array) -> None:
    if is_tensor(array):
        # So that autograd notices, if it has saved the old contents.
        loaded_torch().autograd.graph.increment_version(array)
    elif not array.flags.writeable:
        raise invalid(name, "is read-only", "it must be writable")


def _template(tensor: Array) -> Array:
    """PyTorch would copy a lazily negated tensor, on its threads, just to make an empty one."""
    return loaded_torch().empty(0, dtype=tensor.dtype, device="cpu") if tensor.is_neg() else tensor


def empty(like: Array, shape: Sequence[int], dtype: str | None = None) -> Array:
    """A dense array of the kind of `like`, and by default of its dtype."""
    if is_tensor(like):
        return _template(like).new_empty(shape, dtype=dtype and getattr(loaded_torch(), dtype))
    return np.empty(shape, dtype or like.dtype.newbyteorder("="))


def empty_heads(like: Array, coordinates: int) -> Array:
    """An array with the heads and tokens of `like`.

    A tensor has its tokens first in memory if `like` has, so that a model can join the heads of the
    result without a copy.
    """
    *shape, _ = like.shape
    shape.append(coordinates)
    if len(shape) < 3 or isinstance(like, np.ndarray):
        return empty(like, shape)
    heads, tokens = shape[-3:-1]
    head_stride, token_stride, _ = like.stride()[-3:]
    if head_stride < token_stride:
        strides = (tokens * heads * coordinates, coordinates, heads * coordinates, 1)
    else:
        strides = (heads * tokens * coordinates, tokens * coordinates, coordinates, 1)
    return _template(like).new_empty_strided(shape, strides[-len(shape) :])


def as_kind_of(like: Array, array: NDArray[Any]) -> Array:
    return loaded_torch().from_numpy(array) if is_tensor(like) else array


def _entries_of(name: str, tensor: Array, wanted: str) -> NDArray[Any]:
    found, kind = _describe(name, tensor, 0), dtype_name(tensor)
    if kind == "bfloat16":
        entries = (_bits(found).astype(np.uint32) << np.uint32(16)).view(np.float32)
    elif kind in np.sctypeDict and not kind.startswith(("complex", "float8")):
        entries = _bits(found).view(kind)
    elif tensor.is_floating_point():
        return _entries_of(name, tensor.double(), wanted)
    else:
        raise wrong_dtype(name, tensor, wanted)
    return -entries if tensor.is_neg() else entries


def _to_numpy(name: str, values: Any, kinds: str, wanted: str) -> NDArray[Any]:
    if is_tensor(values):
        check_readable(name, values)
    elif isinstance(values, (list, tuple)) and is_traced():
        for tensor in filter(is_tensor, tensors_in(values)):
            check_readable(name, tensor)
    if max(getattr(values, "shape", ()), default=0) > _MOST_TOKENS:
        fact = f"has the shape {tuple(values.shape)}"
        raise LimitExceeded(f"fastrope: {name} {fact}; the limit on an axis is {_MOST_TOKENS}")
    if is_tensor(values):
        values = _entries_of(name, values, wanted)
    try:
        array = np.asarray(values)
    except ValueError:
        raise wrong_type(name, values, f"a rectangular array of {wanted}") from None
    if array.dtype.kind == "V" and array.dtype.name == "bfloat16":
        array = array.astype(np.float64)
    if array.size > 0 and array.dtype.kind not in kinds:
        raise wrong_dtype(name, array, wanted)
    return array


def numbers(name: str, values: Any, axes: int) -> NDArray[np.float64]:
    """A float64 copy of a list, an array or a tensor."""
    array = _to_numpy(name, values, "iuf", "real numbers")
    check_axes(name, array, axes, axes)
    return np.array(array, np.float64)


def listed(name: str, values: Any, check: Callable[[str, Any], Any]) -> list[Any]:
    """A list, an array or a tensor of one axis as a list. `check` is `real` or `integer`."""
    if in_dynamo() and isinstance(values, (list, tuple)):  # It cannot follow NumPy here.
        return [check(name, value) for value in values]
    return _read_list(name, values, check is integer)


@untraced
def _read_list(name: str, values: Any, of_integers: bool) -> list[Any]:
    found: list[Any] = (
        integers(name, values) if of_integers else numbers(name, values, 1)
    ).tolist()
    return found


def integers(name: str, values: Any, fewest_axes: int = 1, most_axes: int = 1) -> NDArray[np.int64]:
    """A list, an array or a tensor as dense int64."""
    array = _to_numpy(name, values, "iu", "integers")
    check_axes(name, array, fewest_axes, most_axes)
    if array.dtype.kind == "u" and array.size > 0 and array.max() >= 2**63:
        raise invalid(name, f"holds {array.max()}", "its entries must fit in int64")
    dense = np.asarray(array, np.int64, order="C")
    return dense if dense.flags.aligned else dense.copy()


def per_token(name: str, values: Any, tokens: int | None, axes: int = 1) -> NDArray[np.int64]:
    """Integers of the shape (axes, batch, tokens) as one flat list, for a rope with `axes`.

    The batch axis may be left out, and so may the first if it has one entry. The C++ library checks
    the length, and so the batch.
    """
    array = integers(name, values, 1, 3)
    fact = f"has the shape {array.shape}"
    if array.ndim > 1 and tokens is not None and array.shape[-1] != tokens:
        raise invalid(name, fact, f"its last axis must be that of the {tokens} tokens")
    if (array.ndim == 3 or (array.ndim == 2 and axes > 1)) and len(array) != axes:
        raise invalid(
            name, fact, f"its first axis must have {axes} entries, one for each rotary axis"
        )
    return array.ravel()
