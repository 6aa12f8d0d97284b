"""A reader for the nonlinear regressions in NIST's Statistical Reference Datasets."""

import dataclasses
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

MISRA1A = Path(__file__).parent / "data" / "Misra1a.dat"


@dataclasses.dataclass(frozen=True)
class Dataset:
    """N observations and the certified least-squares fit of p parameters to them."""

    name: str
    x: NDArray[np.float64]  # (N,), or (k, N) for k > 1 predictors
    y: NDArray[np.float64]  # (N,)
    starts: NDArray[np.float64]  # (2, p): far from the answer, then near it
    certified: NDArray[np.float64]  # (p,)
    deviations: NDArray[np.float64]  # (p,)
    rss: float  # the residual sum of squares at `certified`


def read(path: str | Path) -> Dataset:
    """Read a file in NIST's format, whose header gives the line numbers of its tables."""
    text = Path(path).read_text(encoding="ascii")

    def find(label: str, pattern: str) -> tuple[str, ...]:
        match = re.search(rf"{label}\s+{pattern}", text, re.IGNORECASE)
        if match is None:
            raise ValueError(f"{path} is not a NIST regression file: it has no {label!r} line.")
        return match.groups()

    def columns(label: str) -> NDArray[np.float64]:
        first, last = map(int, find(label, r"\(lines\s+(\d+)\s+to\s+(\d+)\)"))
        lines = text.splitlines()[first - 1 : last]
        if len(lines) <= last - first:
            raise ValueError(f"{path} is cut short: its header promises {last} lines.")
        # A parameter's row begins with its name, as in "b1 =".
        return np.loadtxt([line.rpartition("=")[2] for line in lines], ndmin=2).T

    parameters, observations = columns("Starting Values"), columns("Data")
    return Dataset(
        name=find("Dataset Name:", r"(\S+)")[0],
        x=observations[1] if len(observations) == 2 else observations[1:],
        y=observations[0],
        starts=parameters[:2],
        certified=parameters[2],
        deviations=parameters[3],
        rss=float(find("Residual Sum of Squares:", r"(\S+)")[0]),
    )
