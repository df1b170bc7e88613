#!/usr/bin/env python3
"""Fits the planner's cost table to this machine. It takes about two minutes, and needs it idle.

Usage: scripts/fit_costs.py [--write] [GROUP ...]

Builds and runs scripts/cost_cases.cpp, and fits the constants of the named groups of the table, by
default all. Prints them with the model's errors before and after; --write also stores them.
The model is taken as linear about the old constants, so after a large change run it again.
CXX and CXXFLAGS choose the compiler and add flags.
"""

import argparse
import math
import os
import re
import shlex
import statistics
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
INCLUDE = ROOT / "include"
FILES = sorted(INCLUDE.glob("fastrope/methods/*/costs.hpp"))
# The files are read as one text, the table, with this between them.
SEPARATOR = "\f"
DEFINITION = re.compile(
    r"^namespace (?P<group>\w+) \{"
    r"|^inline constexpr double (?P<name>\w+) = (?P<value>[^;]+);"
    r"|^inline constexpr PerToken (?P<pair>\w+)\{(?P<per_coordinate>[^,]+), (?P<fixed>[^}]+)\};",
    re.MULTILINE,
)
# How strongly a constant is held to its old value. It decides those that the cases barely touch.
INERTIA = 0.1


@dataclass
class Constant:
    group: str
    name: str
    value: float
    place: tuple[int, int]  # of the value, in the text of the table


@dataclass
class Case:
    group: str
    seconds: float
    cycles: float
    parts: list[float]  # of the cycles, in proportion to each constant

    def predicted(self, factors: list[float]) -> float:
        return self.cycles + sum(p * (f - 1) for p, f in zip(self.parts, factors, strict=True))


def read_constants(table: str) -> list[Constant]:
    constants = []
    group = ""
    for found in DEFINITION.finditer(table):
        group = found["group"] or group
        for field in ("value", "per_coordinate", "fixed"):
            if found[field]:
                name = found["name"] or f"{found['pair']}.{field}"
                constants.append(Constant(group, name, float(found[field]), found.span(field)))
    return constants


def build(table: str, constants: list[Constant], folder: Path) -> Path:
    """Compiles the cases against a copy of the table whose constants are variables."""
    for path, text in zip(FILES, table.split(SEPARATOR), strict=True):
        copy = folder / path.relative_to(INCLUDE)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(text.replace("inline constexpr", "inline"))
    addresses = [f"&detail::cost_table::{c.group}::{c.name},\n" for c in constants]
    (folder / "constants.inc").write_text("".join(addresses))
    eigen = subprocess.check_output(["pkg-config", "--cflags", "eigen3"], text=True)
    program = folder / "cost_cases"
    command = [os.environ.get("CXX", "c++"), "-std=c++17", "-O2", f"-I{folder}"]
    command += [f"-I{INCLUDE}", *shlex.split(eigen), "-pthread"]
    command += [str(ROOT / "scripts/cost_cases.cpp"), "-o", str(program)]
    subprocess.run(command + shlex.split(os.environ.get("CXXFLAGS", "")), check=True)
    return program


def read_cases(output: str) -> list[Case]:
    cases = []
    for line in output.splitlines():
        group, seconds, cycles, *parts = line.split()
        cases.append(Case(group, float(seconds), float(cycles), [float(p) for p in parts]))
    return [case for case in cases if case.seconds > 0]


def fit(cases: list[Case], free: list[bool], clock: float) -> list[float]:
    """A factor for each constant, by least squares on the relative errors, one at a time."""
    factors = [1.0] * len(free)
    errors = [case.cycles / (clock * case.seconds) - 1 for case in cases]
    for _ in range(500):
        for k in (k for k, is_free in enumerate(free) if is_free):
            slopes = [case.parts[k] / (clock * case.seconds) for case in cases]
            gradient = sum(s * e for s, e in zip(slopes, errors, strict=True))
            curvature = sum(s * s for s in slopes) + INERTIA
            step = max(-(gradient + INERTIA * (factors[k] - 1)) / curvature, 0.1 - factors[k])
            factors[k] += step
            errors = [e + step * s for s, e in zip(slopes, errors, strict=True)]
    return factors


def typical_error(cases: list[Case], factors: list[float], clock: float) -> float:
    errors = [case.predicted(factors) / (clock * case.seconds) - 1 for case in cases]
    return math.sqrt(statistics.fmean(e * e for e in errors))


def refit(table: str, cases: list[Case], groups: list[str]) -> str:
    """Prints the new constants, and returns the table with them."""
    constants = read_constants(table)
    free = [not groups or constant.group in groups for constant in constants]
    # The groups that stay as they are set the unit. Without any, it stays as it was on average.
    anchors = [case for case in cases if groups and case.group not in groups] or cases
    clock = statistics.median(case.cycles / case.seconds for case in anchors)
    factors = fit(cases, free, clock)
    for group in dict.fromkeys(case.group for case in cases):
        own = [case for case in cases if case.group == group]
        before = typical_error(own, [1.0] * len(factors), clock)
        after = typical_error(own, factors, clock)
        print(f"{group}: {len(own)} cases, root mean square error {before:.0%} -> {after:.0%}")
    for constant, factor in reversed(list(zip(constants, factors, strict=True))):
        if abs(factor - 1) > 0.005:
            value = f"{float(f'{constant.value * factor:.3g}'):.10g}"
            print(f"{constant.group}::{constant.name}: {constant.value:g} -> {value}")
            table = table[: constant.place[0]] + value + table[constant.place[1] :]
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description="Fits the planner's cost table to this machine.")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help="a namespace of the table")
    parser.add_argument("--write", action="store_true", help="store the constants in the table")
    arguments = parser.parse_args()
    table = SEPARATOR.join(path.read_text() for path in FILES)
    constants = read_constants(table)
    known = sorted({constant.group for constant in constants})
    for group in arguments.groups:
        if group not in known:
            parser.error(f"GROUP is {group}; it must be one of {', '.join(known)}")
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.check_output([build(table, constants, Path(folder))], text=True)
    table = refit(table, read_cases(output), arguments.groups)
    if arguments.write:
        for path, text in zip(FILES, table.split(SEPARATOR), strict=True):
            path.write_text(text)


if __name__ == "__main__":
    main()
