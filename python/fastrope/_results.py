"""What the calls return beside their arrays, and a way to collect the reports of many calls."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, Literal

from ._arrays import ArrayT
from ._checks import INSTRUCTION_SETS, METHODS, InstructionSet, Method


@dataclass(frozen=True)
class Report:
    """What ran on one head."""

    #: What ran.
    method: Method
    #: Why, in one sentence.
    reason: str
    #: No entry is off by more. 0 for naive and tiled, whose only error is rounding.
    error_bound: float
    #: The proved worst case of an exact method's rounding.
    rounding_bound: float
    #: Bounds the size of the logits, before any cap or bias.
    logit_bound: float
    #: For sparse and quantized, the share of the pairs whose value went into the output; else 1.
    kept_share: float
    #: Of an expansion's polynomial.
    degree: int
    #: The monomials in an expansion.
    terms: int
    #: Rows that an expansion or quantized computed exactly.
    exact_rows: int
    #: Outlying keys that an expansion kept out of its polynomial.
    exact_keys: int
    #: The kernels that ran.
    instruction_set: InstructionSet


@dataclass(frozen=True)
class Plan(Report):
    """The decision for one head. The run's error_bound is at most this one."""

    #: Bytes of working memory, beyond input and output.
    memory: int


@dataclass(frozen=True, eq=False)
class Result(Generic[ArrayT]):
    """The output of attention, with its reports."""

    output: ArrayT
    #: That of query head h of sequence b is at b * heads + h.
    reports: list[Report]
    #: Of each row's logits, in float64, if it was asked for. Autograd goes through it.
    log_sum_exp: ArrayT | None = None
    #: What rounding log_sum_exp lost. Merging uses it.
    log_sum_exp_residual: ArrayT | None = None


@dataclass(frozen=True, eq=False)
class Gradients(Generic[ArrayT]):
    """The gradients by q, k and v as they were given, which is before rotation."""

    dq: ArrayT
    dk: ArrayT
    dv: ArrayT
    #: An error_bound covers a query head's dq, and the dk and dv of its key head.
    reports: list[Report]
    #: If requested: in float64, summed over the batch and the heads.
    d_table: ArrayT | None = None
    #: If requested: in float64, summed over the batch.
    d_sink_logits: ArrayT | None = None
    #: If requested: in float64, with the shape of the bias's table, summed over the batch.
    d_lag_bias: ArrayT | None = None


@dataclass(frozen=True)
class Call:
    """One call that `record_reports` saw."""

    kind: Literal["forward", "backward"]
    reports: list[Report]
    #: Why PyTorch computed it in fastrope's place, if it did. There are then no reports.
    fallback: str | None = None


recorders: ContextVar[tuple[list[Call], ...]] = ContextVar("fastrope.recorders", default=())


@contextmanager
def record_reports() -> Iterator[list[Call]]:
    """Collects the reports of the forward and backward calls that this thread makes in the block.

    That includes the calls within a compiled model, and those of autograd:

        with fastrope.record_reports() as calls:
            model(tokens).backward()
        print(max(report.error_bound for call in calls for report in call.reports))
    """
    calls: list[Call] = []
    token = recorders.set((*recorders.get(), calls))
    try:
        yield calls
    finally:
        recorders.reset(token)


def is_recording() -> bool:
    return bool(recorders.get())


def record(kind: Literal["forward", "backward"], rows: list[tuple[Any, ...]]) -> list[Report]:
    """Makes Reports of the compiled module's tuples, and tells the recorders."""
    reports = [to_report(row) for row in rows]
    for calls in recorders.get():
        calls.append(Call(kind, list(reports)))
    return reports


def record_fallback(kind: Literal["forward", "backward"], reason: str) -> None:
    for calls in recorders.get():
        calls.append(Call(kind, [], reason))


def to_report(row: tuple[Any, ...]) -> Report:
    """Report(*row) in a third of the time, which matters to a model that records as it decodes."""
    report = object.__new__(Report)
    report.__dict__.update(zip(Report.__dataclass_fields__, row, strict=True))
    return report


def report_with(error_bound: float, rounding_bound: float) -> Report:
    """Stands in for a report that went through an operator, which keeps only numbers."""
    return to_report(
        ("automatic", "", error_bound, rounding_bound, 0.0, 1.0, 0, 0, 0, 0, "automatic")
    )


def to_row(report: Report) -> tuple[Any, ...]:
    """The tuple that the compiled module takes."""
    method, *middle, kernels = (getattr(report, name) for name in Report.__dataclass_fields__)
    return METHODS.index(method), *middle, INSTRUCTION_SETS.index(kernels)
