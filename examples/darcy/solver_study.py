"""What the models are up against: the solver itself, on the test grid or on a coarser one."""

import time

import flow
import numpy as np
import scipy.ndimage
import torch
from fitting import relative_errors
from study import TEST_FIELDS, print_table

_COARSE_SIDE = 64


def solve_coarsely(a: flow.Field, side: int) -> flow.Field:
    """Solves for the geometric means of a on side x side cells, and interpolates linearly."""
    factor = len(a) // side
    coarse = flow.solve(np.exp(np.log(a).reshape(side, factor, side, factor).mean((1, 3))))
    # A ring of cells with the opposite sign makes the pressure 0 on the boundary.
    ring = np.pad(np.ones(side), 1, constant_values=-1)
    padded = np.pad(coarse, 1, mode="edge") * ring[:, None] * ring
    fine = scipy.ndimage.zoom(padded, factor, order=1, mode="nearest", grid_mode=True)
    return np.asarray(fine[factor:-factor, factor:-factor])


def compare() -> None:
    """Prints processor times for one field, and the coarse solver's error, on the test fields."""
    rows = []
    for side, count in TEST_FIELDS.items():
        fields = [flow.random_field(number, side) for number in range(count)]
        start = time.process_time()
        true = torch.from_numpy(np.stack([flow.solve(a) for a in fields]))
        cells = [f"{side} × {side}", f"{(time.process_time() - start) / count:.3g} s", "", ""]
        if side > _COARSE_SIDE:
            start = time.process_time()
            found = torch.from_numpy(np.stack([solve_coarsely(a, _COARSE_SIDE) for a in fields]))
            cells[2] = f"{(time.process_time() - start) / count:.3g} s"
            cells[3] = f"{relative_errors(found, true).mean():.4f}"
        rows.append(cells)
    print_table(["Grid", "Solver", f"Solver on {_COARSE_SIDE} × {_COARSE_SIDE}", "Its error"], rows)
