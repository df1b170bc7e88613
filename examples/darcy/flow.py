"""Darcy flow on the unit square: random fields of permeability, and a solver for the pressure.

The pressure u solves -div(a grad u) = 1, and is 0 on the boundary. An array has a number for the
centre of each cell.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

Field = NDArray[np.float64]

LOW, HIGH = 3.0, 12.0  # The two values of the permeability a.
_WAVES = 64  # on each axis


def centres(cells: int) -> Field:
    return (np.arange(cells, dtype=np.float64) + 0.5) / cells


def random_field(number: int, side: int) -> Field:
    """The field with this number, on side x side cells. It is the same field on every grid.

    It is HIGH where a Gaussian field of mean 0 and covariance (9 - Laplacian)^-2 is positive.
    """
    frequencies = np.pi * np.arange(_WAVES)
    amplitudes = np.random.default_rng(number).standard_normal((_WAVES, _WAVES))
    amplitudes /= 9 + frequencies[:, None] ** 2 + frequencies**2
    amplitudes[0, 0] = 0
    waves = np.cos(centres(side)[:, None] * frequencies)
    waves[:, 1:] *= np.sqrt(2)  # All waves then have the same norm.
    return np.where(waves @ amplitudes @ waves.T > 0, HIGH, LOW)


def _conductances(a: Field) -> Field:
    """Those of the faces between rows, with the two boundaries, over the squared spacing.

    The half cells on the two sides of a face are resistances in series. A boundary has only one.
    """
    halves = np.pad(0.5 / a, ((1, 1), (0, 0)))
    return np.asarray(len(a) ** 2 / (halves[:-1] + halves[1:]))


def solve(a: Field) -> Field:
    """The pressure, by finite volumes and SciPy's sparse direct solver."""
    down, across = _conductances(a), _conductances(a.T).T
    cells = np.arange(a.size).reshape(a.shape)
    first = np.concatenate([cells[:-1].ravel(), cells[:, :-1].ravel()])
    second = np.concatenate([cells[1:].ravel(), cells[:, 1:].ravel()])
    between = np.concatenate([down[1:-1].ravel(), across[:, 1:-1].ravel()])
    around = (down[:-1] + down[1:] + across[:, :-1] + across[:, 1:]).ravel()
    rows = np.concatenate([cells.ravel(), first, second])
    columns = np.concatenate([cells.ravel(), second, first])
    matrix = scipy.sparse.csc_array((np.concatenate([around, -between, -between]), (rows, columns)))
    # This ordering is the one for a symmetric matrix.
    u = scipy.sparse.linalg.spsolve(matrix, np.ones(a.size), permc_spec="MMD_AT_PLUS_A")
    return np.asarray(u).reshape(a.shape)
