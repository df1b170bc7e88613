"""The operator's weights as a folder of .npy files, which examples/darcy.cpp reads too.

A file has the name of a parameter. The layers share their files, whose first axis is the layer.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from network import Transformer


def _by_file(network: Transformer) -> dict[str, list[torch.Tensor]]:
    files = defaultdict[str, list[torch.Tensor]](list)
    for name, parameter in network.named_parameters():
        parts = name.split(".")
        if parts[0] == "layers":
            del parts[1]
        files[".".join([*parts, "npy"])].append(parameter.detach())
    return files


def _joined(name: str, parameters: list[torch.Tensor]) -> torch.Tensor:
    return torch.stack(parameters) if name.startswith("layers.") else parameters[0]


def save(network: Transformer, folder: Path) -> None:
    for name, parameters in _by_file(network).items():
        np.save(folder / name, _joined(name, parameters).numpy())


def load(folder: Path) -> Transformer:
    network = Transformer()
    for name, parameters in _by_file(network).items():
        stored, shape = np.load(folder / name), tuple(_joined(name, parameters).shape)
        if stored.shape != shape:
            raise ValueError(f"{folder / name}: the shape is {stored.shape}; it must be {shape}")
        by_layer = torch.from_numpy(stored).reshape(len(parameters), *parameters[0].shape)
        for parameter, values in zip(parameters, by_layer, strict=True):
            parameter.copy_(values)
    return network
