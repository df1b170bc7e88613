"""Describes NumPy arrays and PyTorch tensors to the compiled module, which reads them in place."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ._errors import invalid, wrong_type
from ._pytorch import is_tensor, loaded_torch

#: A NumPy array or a CPU tensor. The type cannot be spelt out without importing PyTorch.
Array: TypeAlias = Any
ArrayT = TypeVar("ArrayT")
#: (address, element type, shape, strides in elements, the object that owns the memory)
View: TypeAlias = tuple[int, int, tuple[int, ...], tuple[int, ...], object]

# The C++ ElementType of each dtype. NumPy has bfloat16 by way of the package ml_dtypes.
_ELEMENT_TYPES = {"float32": 0, "float64": 1, "float16": 2, "bfloat16": 3, "bool": 4}
FLOAT32, FLOAT64, BOOL, Q8_0 = 0, 1, 4, 5
_dtypes_seen: dict[object, int | None] = {}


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


def check_placement(name: str, tensor: Array) -> None:
    if not tensor.is_cpu:
        raise invalid(name, f"is on the device {tensor.device}", "it must be on the CPU")
    if tensor.layout is not loaded_torch().strided or tensor.is_nested:
        raise invalid(name, "is a sparse, nested or opaque tensor", "it must be a strided one")


def check_constant(name: str, tensor: Array) -> None:
    """Refuses a tensor whose derivatives would be lost."""
    if tensor.requires_grad and loaded_torch().is_grad_enabled():
        raise no_gradient(name)
    check_no_tangent(name, tensor)


def check_no_tangent(name: str, tensor: Array) -> None:
    forward_ad = loaded_torch().autograd.forward_ad
    if forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None:
        raise invalid(name, "has a tangent", "fastrope has no forward-mode derivatives")


def no_gradient(name: str) -> Exception:
    return invalid(name, "requires a gradient", "this call computes none for it, so detach it")


def check_array(name: str, array: object) -> bool:
    """Returns whether it is a tensor."""
    if is_tensor(array):
        check_placement(name, array)
        check_constant(name, array)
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


def view(name: str, array: Array, fewest_axes: int = 2, *, written: bool = False) -> View:
    """An input that is misaligned, byte-swapped or lazily negated is copied; an output, refused."""
    tensor = check_array(name, array)
    check_axes(name, array, fewest_axes)
    element_type = _element_type(name, array)
    if tensor:
        plain = array.data_ptr() % array.itemsize == 0 and not array.is_neg()
    else:
        plain = array.flags.aligned and array.dtype.isnative
    if not plain:
        if written:
            raise invalid(name, "is misaligned, byte-swapped or negated", "an output must not be")
        array = array.clone() if tensor else array.astype(array.dtype.newbyteorder("="))
    if written:
        mark_as_written(name, array)
    return _describe(array, element_type)


def view_of_new(array: Array) -> View:
    """For an array that fastrope has just made, which needs no checks."""
    return _describe(array, _element_type("the result", array))


def _describe(array: Array, element_type: int) -> View:
    if not isinstance(array, np.ndarray):
        return array.data_ptr(), element_type, array.shape, array.stride(), array
    size = array.itemsize
    strides = tuple([stride // size for stride in array.strides])
    return array.ctypes.data, element_type, array.shape, strides, array


def matrices(**arrays: Array) -> list[View]:
    """For the calls that take only arrays of two axes, all of one floating-point dtype."""
    views = [view(name, array, 0) for name, array in arrays.items()]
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


def empty(like: Array, shape: Sequence[int], dtype: str | None = None) -> Array:
    """A dense array of the kind of `like`, and by default of its dtype."""
    if is_tensor(like):
        return like.new_empty(shape, dtype=dtype and getattr(loaded_torch(), dtype))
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
    return like.new_empty_strided(shape, strides[-len(shape) :])


def as_kind_of(like: Array, array: NDArray[Any]) -> Array:
    return loaded_torch().from_numpy(array) if is_tensor(like) else array


def _to_numpy(name: str, values: Any, kinds: str, wanted: str) -> NDArray[Any]:
    if is_tensor(values):
        check_array(name, values)
        values = (values.double() if values.is_floating_point() else values).numpy(force=True)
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
