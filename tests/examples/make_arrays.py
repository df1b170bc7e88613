"""Writes arrays/, the inputs and expected outputs of attend_command.sh, with numpy alone."""

from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / "arrays"


def save(name, array, version=None):
    with (FOLDER / f"{name}.npy").open("wb") as file:
        np.lib.format.write_array(file, array, version)


def rotate(x, first_position, size, base, half_split):
    pair = np.arange(size // 2)
    a, b = (pair, pair + size // 2) if half_split else (2 * pair, 2 * pair + 1)
    angle = np.outer(first_position + np.arange(x.shape[-2]), base ** (-2 * pair / size))
    turned = (x[..., a] + 1j * x[..., b]) * np.exp(1j * angle)
    result = x.copy()
    result[..., a], result[..., b] = turned.real, turned.imag
    return result


def attend(q, k, v, *, offset, size, base=1e4, half_split=False, scale=None, cap=None, lags=None):
    q, k = rotate(q, offset, size, base, half_split), rotate(k, 0, size, base, half_split)
    if q.ndim > 2:
        k, v = (np.repeat(x, q.shape[-3] // x.shape[-3], axis=-3) for x in (k, v))
    logits = q @ k.swapaxes(-1, -2) * (scale or q.shape[-1] ** -0.5)
    weights = np.exp(cap * np.tanh(logits / cap) if cap else logits)
    if lags:
        lag = np.subtract.outer(offset + np.arange(q.shape[-2]), np.arange(k.shape[-2]))
        weights *= (lags[0] <= lag) & (lag <= lags[1])
    return weights @ v / weights.sum(axis=-1, keepdims=True)


def main():
    FOLDER.mkdir(exist_ok=True)
    random = np.random.default_rng(1)
    # Exact in float16, so that every element type holds the same numbers.
    q, k, v = (
        random.normal(size=shape).astype("f2").astype("f8")
        for shape in [(2, 4, 5, 6), (2, 2, 7, 6), (2, 2, 7, 3)]
    )
    for name, array in {"q": q, "k": k, "v": v}.items():
        save(name, array.astype("<f4"))
        save(f"{name}_tokens_first", np.ascontiguousarray(array[1].swapaxes(0, 1), "<f4"))
    save("q_big_f2_version2", q.astype(">f2"), (2, 0))
    save("k_big_f8_fortran_version3", np.asfortranarray(k, ">f8"), (3, 0))
    save("v_f2_fortran", np.asfortranarray(v, "<f2"))
    save("k_rotated", rotate(k, 0, 6, 1e4, False).astype("<f4"))

    causal = attend(q, k, v, offset=2, size=6, lags=(0, np.inf))
    save("causal", causal)
    save("causal_tokens_first", np.ascontiguousarray(causal[1].swapaxes(0, 1)))
    options = {"base": 50, "half_split": True, "scale": 0.75, "cap": 3, "lags": (-1, 2)}
    save("windowed", attend(q, k, v, offset=1, size=4, **options))

    # Small logits, for the polynomial methods, and values that make the output depend on them.
    small = random.uniform(-1, 1, (96, 2)).astype("f4").astype("f8")
    signs = np.sign(rotate(small, 0, 2, 1e4, False))
    save("small", small.astype("<f4"))
    save("small_v", signs.astype("<f2"))
    save("small_output", attend(small, small, signs, offset=0, size=2))


if __name__ == "__main__":
    main()
