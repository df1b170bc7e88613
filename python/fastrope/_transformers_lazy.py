"""A tensor that forms the entries of a mask only when something reads or writes them."""

from collections.abc import Callable
from typing import Any

import torch

from ._errors import invalid
from ._pytorch import is_traced
from ._transformers_pattern import Pattern

_ALL = slice(None)
_PROPERTIES = ("device", "layout", "requires_grad", "is_cpu", "is_cuda")
_METHODS = ("size", "dim", "numel", "stride", "__len__", "is_floating_point", "is_contiguous")
# These return the mask itself if it has the form asked for. If not, they reach __torch_dispatch__.
_CONVERSIONS = ("contiguous", "to", "cpu", "float")
_NEED_NO_ENTRIES = {getattr(torch.Tensor, name).__get__ for name in _PROPERTIES}
_NEED_NO_ENTRIES |= {getattr(torch.Tensor, name) for name in _METHODS + _CONVERSIONS}


class Contents:
    """What a LazyMask holds: its pattern, and its entries once they have been asked for.

    A slice has the Contents that it was cut from, `whole`, and its entries are a view of those.
    """

    def __init__(self, pattern: Pattern, whole: "Contents | None", index: Any) -> None:
        self.pattern, self.whole, self.index = pattern, whole, index
        self.inference = torch.is_inference_mode_enabled()
        self.formed: torch.Tensor | None = None
        # A view for slices to cut from. It stays put if `formed` gets another shape or storage.
        self.original: Any = None

    def is_formed(self) -> bool:
        return self.formed is not None or (self.whole is not None and self.whole.is_formed())

    def entries(self) -> torch.Tensor:
        if torch.compiler.is_dynamo_compiling():
            return self._form()
        _refuse_recording()
        # The entries take writes as if they had been made together with the mask.
        with torch.inference_mode(self.inference):
            return self._form()

    def _form(self) -> torch.Tensor:
        if self.formed is None:
            if self.whole is None:
                self.formed = self.pattern.entries()
            else:
                self.whole.entries()
                self.formed = self.whole.original[self.index]
            self.original = self.formed[...]
        return self.formed

    def true_pattern(self) -> Pattern | None:
        """The pattern, unless the entries may have departed from it."""
        if torch.compiler.is_dynamo_compiling():
            return None if self.is_formed() else self.pattern
        _refuse_recording()
        if not self.is_formed():
            return self.pattern
        # Only a comparison sees every write, such as one through `data` or NumPy.
        entries = self.entries()
        if entries.requires_grad or not torch.equal(entries, self.pattern.entries()):
            return None
        return self.pattern


def _refuse_recording() -> None:
    """make_fx and its like would take the pattern for a constant, even if the mask is an input."""
    if is_traced():
        rule = "make it inside the traced function, or pass its clone()"
        raise invalid("the mask", "was made before the tracing began", rule)


class LazyMask(torch.Tensor):  # type: ignore[misc]
    """Stands for `pattern.entries()`. Every operation is passed on to that tensor, which is kept.

    Only questions about its form, conversions that change nothing, and slices of its queries and
    keys are answered without the entries.
    """

    contents: Contents

    @staticmethod
    def of(pattern: Pattern) -> "LazyMask":
        shape = (pattern.batch, 1, pattern.m, pattern.n)
        return _wrap(Contents(pattern, None, None), shape)

    # Older versions of torch.compile can follow these only if they are in Python.
    @property
    def shape(self) -> torch.Size:
        pattern, formed = self.contents.pattern, self.contents.formed
        return (
            torch.Size((pattern.batch, 1, pattern.m, pattern.n)) if formed is None else formed.shape
        )

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> torch.dtype:
        formed = self.contents.formed
        return self.contents.pattern.dtype if formed is None else formed.dtype

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        first = args[0] if args else None
        if torch.compiler.is_dynamo_compiling():
            if len(args) == 2 and isinstance(args[1], LazyMask):
                _leave_the_graph()
        elif isinstance(first, LazyMask):
            if function in _NEED_NO_ENTRIES and not first.contents.is_formed():
                with torch._C.DisableTorchFunctionSubclass():
                    return function(*args, **kwargs)
            if function is torch.Tensor.__getitem__ and (part := _slice(*args)) is not None:
                return part
        return _call_on_entries(function, args, kwargs)

    @classmethod
    def __torch_dispatch__(
        cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """Takes the calls that come from C++, which pass __torch_function__ by."""
        return _call_on_entries(operator, args, kwargs or {})


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _leave_the_graph() -> None:
    """Has torch.compile leave the present operation to Python.

    It reports both `tensor + mask` and `mask += tensor` as the first, which would lose the write.
    """


def _in_python(name: str) -> Callable[..., Any]:
    method = getattr(torch.Tensor, name)
    return lambda *args: LazyMask.__torch_function__(method, (LazyMask,), args)


# torch.compile takes a LazyMask for an object of ours, and follows only the operators that it has
# in Python.
_BINARY = ("add", "sub", "mul", "truediv")
for _name in ("getitem", "setitem", "neg", "eq", "ne", "lt", "le", "gt", "ge", *_BINARY):
    setattr(LazyMask, f"__{_name}__", _in_python(f"__{_name}__"))
for _name in _BINARY:
    setattr(LazyMask, f"__i{_name}__", _in_python(f"__i{_name}__"))
    setattr(LazyMask, f"__r{_name}__", _in_python(f"__r{_name}__"))


def _wrap(contents: Contents, shape: tuple[int, ...], **layout: Any) -> LazyMask:
    mask: LazyMask = LazyMask._make_wrapper_subclass(
        LazyMask, shape, dtype=contents.pattern.dtype, device="cpu", **layout
    )
    mask.contents = contents
    return mask


def _slice(mask: LazyMask, index: Any) -> LazyMask | None:
    """mask[index] if that only narrows the queries and keys, and else None."""
    if type(index) is not tuple or mask.contents.is_formed():
        return None
    if index and index[0] is Ellipsis:
        index = (_ALL,) * (5 - len(index)) + index[1:]
    index += (_ALL,) * (4 - len(index))
    if len(index) != 4 or any(type(x) is not slice or x.step is not None for x in index):
        return None
    if index[:2] != (_ALL, _ALL):
        return None
    pattern = mask.contents.pattern.part(*index[2:])
    shape = (pattern.batch, 1, pattern.m, pattern.n)
    return _wrap(Contents(pattern, mask.contents, index), shape, strides=mask.stride())


def _with_entries(value: Any) -> Any:
    if isinstance(value, LazyMask):
        return value.contents.entries()
    if type(value) in (list, tuple):
        return type(value)([_with_entries(x) for x in value])
    return value


def _call_on_entries(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    return function(*_with_entries(args), **{key: _with_entries(x) for key, x in kwargs.items()})
