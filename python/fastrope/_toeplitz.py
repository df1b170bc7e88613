"""The product of a Toeplitz matrix, on which the method fft rests."""

from . import _arrays, _core
from ._arrays import Array, ArrayT
from ._pytorch import untraced


@untraced
def toeplitz_product(column: Array, row: Array, x: ArrayT) -> ArrayT:
    """T @ x for the Toeplitz matrix T with this first column and first row, in O(n log n).

    column[0] and row[0] must be equal. `x` is a vector, or a matrix with len(row) rows. All three
    hold float32, or all hold float64. It runs on the calling thread, and has no gradient.
    """
    given: Array = x
    for name, array, most_axes in (("column", column, 1), ("row", row, 1), ("x", given, 2)):
        _arrays.check_array(name, array)
        _arrays.check_axes(name, array, 1, most_axes)
    columns = given if given.ndim == 2 else given[:, None]
    views = _arrays.matrices(_arrays.LONG_ROWS, x=columns, column=column[None], row=row[None])
    if views[0][1] not in (_arrays.FLOAT32, _arrays.FLOAT64):
        raise _arrays.wrong_dtype("x", x, "float32 or float64")
    y = _arrays.empty(x, (len(column), columns.shape[1]))
    _core.toeplitz_product(views[1], views[2], views[0], _arrays.view_of_new(y))
    product: ArrayT = y if given.ndim == 2 else y[:, 0]
    return product
