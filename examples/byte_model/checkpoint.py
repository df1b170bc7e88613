"""Writes and reads the model's checkpoints, whose format docs/training.md describes."""

import struct
import zlib
from collections.abc import Collection
from pathlib import Path

import numpy as np
import torch
from model import BYTE_VALUES, ByteModel, Config

MAGIC = b"FROPE-LM"
VERSION = 1
SIZES = (
    "layers",
    "width",
    "hidden",
    "window",
    "window_heads",
    "global_heads",
    "head_size",
    "value_size",
)
# The magic, the version, the sizes, the number of frequencies, the logit bound, the known bytes.
HEADER = struct.Struct(f"<8sI{len(SIZES)}IId{BYTE_VALUES}s")


def save(model: ByteModel, known_bytes: Collection[int], path: Path) -> None:
    """`known_bytes` are the values that occur in the training text."""
    config = model.config
    weights = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    if not weights.isfinite().all():
        raise ValueError("the model has weights that are not finite")
    body = HEADER.pack(
        MAGIC,
        VERSION,
        *(getattr(config, name) for name in SIZES),
        len(config.frequencies),
        config.logit_bound,
        bytes(value in known_bytes for value in range(BYTE_VALUES)),
    )
    body += np.array(config.frequencies, "<f8").tobytes() + weights.numpy().astype("<f4").tobytes()
    partial = path.with_name(path.name + ".partial")
    partial.write_bytes(body + struct.pack("<I", zlib.crc32(body)))
    partial.replace(path)


def load(path: Path) -> ByteModel:
    """Raises ValueError for a damaged file. The C++ example says more closely what is wrong."""
    contents = path.read_bytes()
    body, checksum = contents[:-4], contents[-4:]
    if not body.startswith(MAGIC + struct.pack("<I", VERSION)):
        raise ValueError(f"{path} is not a checkpoint of version {VERSION} of this model")
    if len(body) < HEADER.size or checksum != struct.pack("<I", zlib.crc32(body)):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    _, _, *sizes, pairs, logit_bound, _ = HEADER.unpack_from(body)
    frequencies = np.frombuffer(body, "<f8", pairs, HEADER.size)
    weights = np.frombuffer(body, "<f4", offset=HEADER.size + frequencies.nbytes)
    config = Config(
        **dict(zip(SIZES, sizes, strict=True)),
        logit_bound=logit_bound,
        frequencies=tuple(frequencies.tolist()),
    )
    model = ByteModel(config)
    needed = sum(parameter.numel() for parameter in model.parameters())
    if len(weights) != needed:
        raise ValueError(f"{path} has {len(weights)} weights; its sizes need {needed}")
    torch.nn.utils.vector_to_parameters(torch.tensor(weights.astype("=f4")), model.parameters())
    return model
