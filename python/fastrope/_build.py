"""The facts of this build, for a bug report or the header of a benchmark."""

from dataclasses import dataclass

from . import _core
from ._checks import InstructionSet


@dataclass(frozen=True)
class BuildInfo:
    """How fastrope was compiled, and which of its kernels this processor gets."""

    compiler: str
    instruction_set: InstructionSet
    #: Whether the transforms are FFTW's, which is GPL.
    fftw: bool


def build_info() -> BuildInfo:
    """The facts of this build."""
    return BuildInfo(_core.compiler.strip(), _core.best_instruction_set(), _core.has_fftw)
