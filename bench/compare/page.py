"""The pieces of Markdown that every section uses."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

PEERS = ("PyTorch", "ONNX Runtime", "OpenVINO")

Row = dict[str, Any]


def paragraph(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell) for cell in line) + " |" for line in lines)


@dataclass
class Section:
    """One measurement: its place on the main page, and the long tables of its own page."""

    title: str
    headline: str
    text: list[str]
    plot: str = ""
    tables: list[str] = field(default_factory=list)


def figure(value: float) -> str:
    """Three significant digits, or a whole number."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def milliseconds(seconds: float) -> str:
    return figure(1e3 * seconds)


def ratio(value: float) -> str:
    return f"{figure(value)}×"


def timed(entry: Row) -> str:
    """Milliseconds, marked if they are not those of a whole run."""
    return milliseconds(entry["seconds"]) + ("†" if entry.get("scaled") else "")


def peer_cell(entry: Row) -> str:
    return f"{timed(entry)} ({milliseconds(entry['without_rotation'])})"


def peers_in(row: Row) -> list[str]:
    """Stored figures may be older than a peer."""
    return [peer for peer in PEERS if peer in row]


def speed_up(row: Row) -> float:
    """Of tiled over the fastest peer, rotation included."""
    return float(min(row[peer]["seconds"] for peer in peers_in(row)) / row["tiled"]["seconds"])


def agreement(rows: Sequence[Row]) -> str:
    difference = max(row[peer]["difference"] for row in rows for peer in peers_in(row))
    averaging = min(row["averaging_error"] for row in rows)
    return (
        f"The peers' outputs differ from ours by at most {difference:.1e}; "
        f"plain averaging of V is off by at least {averaging:.2f}."
    )
