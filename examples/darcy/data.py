"""Fields and their pressures as tensors: those that flow.py makes, and neuraloperator's own."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path

import flow
import numpy as np
import torch

TRAINING_SIDES = (16, 20, 24, 28)
_FIELDS_A_SIDE = 1000
_FIRST_TRAINING_FIELD = 10_000  # The fields before it are for testing.


@dataclass(frozen=True)
class Samples:
    """Fields on one grid, with their solutions. Both are (fields, side, side)."""

    signs: torch.Tensor  # 1 where the permeability is high, and -1 where it is low
    pressures: torch.Tensor
    pressure_unit: float  # About the size of a pressure. Models predict in this unit.
    inset: float  # Where a sample lies in its cell: 0.5 is the centre, and 0 the first corner.

    @property
    def side(self) -> int:
        return int(self.signs.shape[-1])


def _solved(numbers: range, side: int) -> Samples:
    fields = np.stack([flow.random_field(number, side) for number in numbers])
    pressures = np.stack([flow.solve(field) for field in fields])
    signs = torch.from_numpy(np.where(fields == flow.HIGH, 1.0, -1.0))
    return Samples(signs.float(), torch.from_numpy(pressures).float(), 0.01, 0.5)


def training_sets(most_fields: int) -> list[Samples]:
    """Other fields on each of several grids, so that a model cannot rely on one spacing."""
    count = min(most_fields, _FIELDS_A_SIDE)
    starts = range(_FIRST_TRAINING_FIELD, 2 * _FIRST_TRAINING_FIELD, _FIELDS_A_SIDE)
    return [
        _solved(range(start, start + count), side)
        for start, side in zip(starts, TRAINING_SIDES, strict=False)
    ]


def test_set(side: int, fields: int) -> Samples:
    return _solved(range(fields), side)


def from_wheel(wheel: Path, name: str) -> Samples:
    """The set train_16, test_16 or test_32 in the wheel of neuraloperator 0.3.0."""
    member = f"neuralop/datasets/data/darcy_{name}.pt"
    if not zipfile.is_zipfile(wheel):
        raise ValueError(f"{wheel} is missing or is no wheel")
    with zipfile.ZipFile(wheel) as archive:
        if member not in archive.namelist():
            raise ValueError(f"{wheel} lacks {member}; it must be neuraloperator 0.3.0")
        tensors = torch.load(io.BytesIO(archive.read(member)), weights_only=True)
    return Samples(2 * tensors["x"].float() - 1, tensors["y"], 0.7, 0.0)
