"""What was asked: the question, and the inputs' distributions."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from jaxrare._report.html import number, table, tag
from jaxrare.inputs import InputMap
from jaxrare.inputs._blocks import Constants, Dependent, Expansion
from jaxrare.inputs._marginal import has_steps, layers, members
from jaxrare.inputs._moments import moments
from jaxrare.inputs._nataf import coefficients_by_axis
from jaxrare.io._formula import NAME
from jaxrare.plots._canvas import axis_names, input_names, whole_names
from jaxrare.problem._result import Result

_FAILED_RUN = {
    "exclude": "is left out, and the status says so if that could change the answer",
    "failure": "counts as being in the event",
    "safe": "counts as being outside the event",
}
_MOST_PAIRS = 500  # keeps the page small, since pairs grow as the square of the inputs


def in_words(result: Result) -> str:
    if result._task.system:
        return f"the probability that {result._task.system.event}"
    passes = f"{result._subject or 'the output'} {'falls below' if result.tail == 'lower' else 'exceeds'}"
    if result._of_tail is not result:
        where = (
            f"the value that it passes with probability {result.level:.10g}"
            if result._task.is_quantile
            else f"{result.level:.10g}"
        )
        return f"the {result.question} of the tail in which {passes} {where}"
    if result.question == "quantile":
        return f"the value that {passes} with probability {result.level:.10g}"
    return f"the probability that {passes} {result.level:.10g}"


def question(result: Result) -> Iterator[Element]:
    yield tag("p", f"The study estimates {in_words(result)}.")
    yield method_and_failures(result)


def method_and_failures(result: Result) -> Element:
    failures = "a run that fails", _FAILED_RUN.get(result.on_failure, "unknown")
    return table((), [*_model(result), ("method", result.method), failures])


def _model(result: Result) -> Iterator[tuple[str, str]]:
    """What the solver was given, and what was made of the numbers that it gave."""
    if result._reads is not None:
        yield "the model reads", ", ".join(key if result.names else input_names(result)[key] for key in result._reads)
        texts = [text for _, text in result._formulas or () if not re.fullmatch(NAME, text)]
        code = "is code, which a result does not hold, so it should be checked beside this page"
        yield from (("formula, applied exactly", text) for text in texts)
        yield from [("its formula", code)] * (result._formulas is None)
    for name, kind, count in zip(*result._takes or (), strict=True):
        if count > 1:
            yield "the output" if name == 0 else name, f"is the {kind} of {count} numbers, which the study learnt"


def inputs(result: Result) -> Iterator[Element]:
    names, transform = input_names(result), result._task.inputs
    if transform is None:
        yield tag("p", f"The inputs are {', '.join(names)}. Their distributions are code, which the file cannot hold.")
        return
    rows = []
    for name, span in zip(whole_names(result), result._layout.spans, strict=True):
        rows += _rows(transform, name, names, span)
    yield table(("input", "distribution", "mean", "standard deviation", "parameters"), rows)
    axes = axis_names(result)
    for copula in transform._copulas:
        among, value = ", ".join(axes[axis] for axis in copula.axes), number(copula.parameters[-1], 6)
        is_student = copula.kind == "Student"
        yield tag("p", f"A {copula.kind} copula with {'df' if is_student else 'theta'} = {value} joins {among}.")
        if is_student:
            matrix = np.asarray(copula.parameters[0] @ copula.parameters[0].T)
            pairs = [[axes[copula.axes[i]], axes[copula.axes[j]], number(matrix[i, j])] for i, j in _pairs(matrix)]
            yield table(("input", "input", "in the copula"), pairs)
    if transform._cholesky is not None:
        unlisted = f"Correlated pairs are listed, up to {_MOST_PAIRS} of them."
        yield tag("p", f"A Gaussian copula joins the inputs (the Nataf model). {unlisted}")
        yield table(("input", "input", "Pearson correlation", "in the copula"), _correlations(axes, transform))
    elif not transform._copulas:
        yield tag("p", "The inputs are independent." if transform._is_independent() else "No correlation is stated.")


def _rows(transform: InputMap, name: str, names: list[str], span: slice) -> list[list[str]]:
    """One for an input whose elements are alike, and one for each element otherwise."""
    (part, first), columns = transform._place(span.start), range(span.start, span.stop)
    if isinstance(part, Dependent):
        return [[name, "conditional on the inputs above", "", "", ""]]
    if isinstance(part, Constants):
        values = np.asarray(part.values)[first:]
        return [[names[at], "constant", number(value, 10), "0", ""] for at, value in zip(columns, values, strict=False)]
    rows = [_described(transform._marginal_of(column)) for column in columns[: members(part.marginals)]]
    kind = f"{len(columns)} elements"
    if isinstance(part, Expansion):
        kind = "a normal vector" if part.points is None else f"a field of {len(columns)} points, {len(part.axes)} terms"
    if len(columns) > 1 and rows.count(rows[0]) == len(rows):
        return [[f"{name} ({kind})", *rows[0]]]
    note = f" (of {kind})" * isinstance(part, Expansion)
    return [[names[column] + note, *row] for column, row in zip(columns, rows, strict=True)]


def _described(marginal: Any) -> list[str]:
    base, *changes = layers(marginal)
    if base.family == "icdf":
        return [type(base.distribution).__name__, "", "", "those of the code"]
    stated = [
        [
            f"{name}: {np.size(value)} values" if np.ndim(value) else f"{name} = {number(value, 6)}"
            for name, value in zip(layer.names, layer.parameters, strict=True)
            if name not in ("knots", "frame", "edges")
        ]
        for layer in (base, *changes)
    ]
    stated[0] += ["of the logarithm"] * (base.family == "LogNormal")
    family = "of SciPy, as a table" if base.family == "Table" else base.family
    digits = 3 if has_steps(marginal) else 5
    return [
        ", ".join([family, *(change.family.lower() for change in changes)]),
        *("tail too heavy" if np.isnan(value) else number(value, digits) for value in moments(marginal)),
        "; ".join(map(", ".join, stated)),
    ]


def _pairs(matrix: np.ndarray) -> np.ndarray:
    return np.argwhere(np.triu(np.abs(matrix) > 1e-6, 1))[:_MOST_PAIRS]


def _correlations(names: list[str], transform: Any) -> Iterator[list[str]]:
    copula = np.asarray(transform._cholesky @ transform._cholesky.T)
    series = np.asarray(coefficients_by_axis(transform))
    for i, j in _pairs(copula):
        pearson = copula[i, j] * np.polyval((series[i] * series[j])[::-1], copula[i, j])  # Mehler's formula
        yield [names[i], names[j], "none" if np.isnan(pearson) else number(pearson), number(copula[i, j])]
