"""Importing this module registers fastrope's operators with PyTorch, which it imports.

A call on tensors does that too. So only a program that loads an exported or traced model before
it has made any call needs `import fastrope.ops`.
"""

from . import _operator, _operator_merge, _operator_turn  # noqa: F401

__all__: list[str] = []
