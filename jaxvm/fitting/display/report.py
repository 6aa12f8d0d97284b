"""A fit's table, as text, as HTML and as a data frame."""

import collections
import dataclasses
import html
import importlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvm.fitting.display.messages import NO_ERRORS
from jaxvm.fitting.display.summary import Summary

MOST_ROWS, MOST_COLUMNS, MOST_WARNINGS = 50, 10, 10


@dataclasses.dataclass(frozen=True)
class Report:
    """A verdict, a table whose first row is its header, the goodness of fit, and warnings."""

    valid: bool
    title: str
    table: list[list[str]]
    goodness: str
    warnings: list[str]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in self.table
        ]
        warnings = "\n".join(f"! {text}" for text in self.warnings)
        parts = [self.title, "\n".join(rows), self.goodness, warnings]
        return "\n\n".join(filter(None, parts))

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            sides = ["left", *["right"] * (len(cells) - 1)]
            parts = (
                f'<{tag} style="text-align:{side};padding:2px 8px">{html.escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        def note(colour: str, text: str) -> str:
            style = f"border-left:4px solid {colour};padding-left:8px"
            return f'<p style="{style}">{html.escape(text)}</p>'

        # The classes keep a notebook from typesetting a name that holds dollar signs.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            + note("#2e9e5b" if self.valid else "#d64545", self.title)
            + f"<table><thead>{row('th', self.table[0])}</thead>"
            + f"<tbody>{''.join(row('td', cells) for cells in self.table[1:])}</tbody></table>"
            + (f"<p>{html.escape(self.goodness)}</p>" if self.goodness else "")
            + "".join(note("#e0a100", text) for text in self.warnings)
            + "</div>"
        )


def report(summary: Summary) -> Report:
    whole = _report_batch(summary) if summary.batch else _report_one(summary)
    if summary.correlation is None:
        return dataclasses.replace(whole, goodness=f"{whole.goodness} {NO_ERRORS}".strip())
    return whole


def _report_one(fit: Summary) -> Report:
    value = f"fun = {fit.fun[0]:.8g}"
    if fit.dof is not None:
        name = "chi2" if fit.loss is None else f"{fit.loss} loss"
        value = f"{name} = {fit.fun[0]:.6g}, dof = {fit.dof[0]}"
    title = "Valid fit" if fit.valid[0] else "INVALID fit"
    title += f": {value}, edm = {fit.edm[0]:.1e}, nfev = {fit.nfev[0]}"

    varied = [int(i) for i in np.flatnonzero((fit.errors[0] > 0) & (fit.errors[0] < np.inf))]
    few = len(varied) <= MOST_COLUMNS
    header = [fit.names[i] for i in varied[:-1]] if few else ["largest", "with"]
    table = [["", "value", "error", *(["correlation with"] if header else []), *header]]
    for i in range(min(len(fit.names), MOST_ROWS)):
        cells = [fit.names[i], *value_and_error(fit, i), ""]
        if i in varied and few:
            cells += [f"{fit.correlation[0, i, j]:z.3f}" for j in varied if j < i]
        elif i in varied:
            j = max((j for j in varied if j != i), key=lambda j: abs(fit.correlation[0, i, j]))
            cells += [f"{fit.correlation[0, i, j]:z.3f}", fit.names[j]]
        table.append((cells + [""] * len(table[0]))[: len(table[0])])
    warnings = [*fit.reasons(0), *fit.cautions(0)]
    return Report(bool(fit.valid[0]), title, _noting_the_rest(table, fit), _goodness(fit), warnings)


def _goodness(fit: Summary) -> str:
    if fit.dof is None or fit.p_value is None or fit.dof[0] <= 0 or fit.loss:
        return ""
    ratio = fit.fun[0] / fit.dof[0]
    if fit.is_rescaled(0):
        return (
            f"chi2/dof = {ratio:.4g}. The errors are rescaled by its root, {ratio**0.5:.3g}, since "
            "absolute_sigma is False."
        )
    return f"chi2/dof = {ratio:.4g}, p_value = {fit.p_value[0]:.2g}"


def _goodness_of_batch(fits: Summary) -> str:
    if (
        fits.dof is None
        or fits.loss
        or not (rows := np.flatnonzero(fits.valid & (fits.dof > 0))).size
    ):
        return ""
    text = f"Median chi2/dof = {np.median(fits.fun[rows] / fits.dof[rows]):.4g}."
    if any(map(fits.is_rescaled, rows.tolist())):
        text += " Where absolute_sigma is False, the errors are rescaled by each fit's own."
    return text


def value_and_error(fit: Summary, i: int) -> tuple[str, str]:
    value, error = rounded(float(fit.x[0, i]), float(fit.errors[0, i]))
    flags = {"fixed": fit.fixed, "at bound": fit.at_bound, "undetermined": fit.undetermined}
    plain = "" if fit.correlation is None else f"± {error}"
    return value, next((flag for flag, mask in flags.items() if mask[0, i]), plain)


def _report_batch(fits: Summary) -> Report:
    count, valid = fits.valid.size, fits.valid
    title = f"{' × '.join(map(str, fits.batch))} fits, {valid.sum()} valid"
    table = [["", "mean", "scatter", "median error"]]
    for i, name in enumerate(fits.names[:MOST_ROWS]):
        if not valid.any():
            table.append([name, "", "", ""])
            continue
        values = fits.x[valid, i].astype(np.float64)
        error, scatter = float(np.median(fits.errors[valid, i])), float(values.std())
        mean, _ = rounded(float(values.mean()), error)
        median = "" if fits.correlation is None else rounded(error, error)[0]
        table.append([name, mean, rounded(scatter, error)[0], median])
    rows = collections.defaultdict(list)
    for row in fits.notable:
        for text in fits.reasons(row) + fits.cautions(row):
            rows[text].append(row)
    warnings = [
        f"{len(found)} of {count}, the first at "
        f"{[int(i) for i in np.unravel_index(found[0], fits.batch)]}: {text}"
        for text, found in sorted(rows.items(), key=lambda item: -len(item[1]))[:MOST_WARNINGS]
    ]
    return Report(
        bool(valid.all()), title, _noting_the_rest(table, fits), _goodness_of_batch(fits), warnings
    )


def _noting_the_rest(table: list[list[str]], fit: Summary) -> list[list[str]]:
    rest = len(fit.names) - MOST_ROWS
    return table if rest <= 0 else [*table, [f"({rest} more)", *[""] * (len(table[0]) - 1)]]


def as_frame(fits: Summary) -> Any:
    try:
        pandas = importlib.import_module("pandas")
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas.") from error
    columns = {
        "value": fits.x,
        "error": fits.errors.astype(fits.x.dtype),
        "fixed": fits.fixed,
        "at_bound": fits.at_bound,
        "undetermined": fits.undetermined,
        "valid": np.broadcast_to(fits.valid[:, None], fits.x.shape),
    }
    index = pandas.Index(fits.names, name="parameter")
    if axes := len(fits.batch):
        levels = ["fit"] if axes == 1 else [f"fit_{axis}" for axis in range(axes)]
        index = pandas.MultiIndex.from_product(
            [*map(range, fits.batch), index], names=[*levels, index.name]
        )
    return pandas.DataFrame({name: each.flatten() for name, each in columns.items()}, index)


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place, with any exponent in common."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:z.6g}", f"{error:.2g}"
    if error < 1e-12 * abs(value):
        return f"{value:z.12g}", f"{error:.1e}"
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    exponent = max(math.floor(math.log10(max(abs(value), error))), place + 1)
    if exponent >= -3 and place <= 1:
        digits = max(-place, 0)
        return f"{round(value, -place):z.{digits}f}", f"{round(error, -place):.{digits}f}"
    unit, digits = 10.0**exponent, exponent - place
    return f"{value / unit:z.{digits}f}e{exponent}", f"{error / unit:.{digits}f}e{exponent}"
