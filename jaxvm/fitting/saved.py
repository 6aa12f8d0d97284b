"""What is left of a fit's problem without its objective, as in a file."""

from typing import NamedTuple, NoReturn

import jax
import numpy as np

from jaxvm.fitting.problems import Problem
from jaxvm.space.feasible.box import Box
from jaxvm.space.feasible.region import Region
from jaxvm.staging.records import static

NO_OBJECTIVE = (
    "{what} needs the objective, which this fit no longer has. It was read by load_fit, or "
    "unpickled where its objective could not follow. Call it before saving, or fit again from "
    "fit.x. The values, the errors and propagate still work."
)


class Remark(NamedTuple):
    """Why a fit is not valid, and its cautions."""

    reasons: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


class Saved(Problem):
    """Some remarks come from evaluating the objective, so all are kept as text."""

    remark: jax.Array  # an index into `remarks`
    remarks: tuple[Remark, ...] = static()
    loss: str | None = static()

    def value_and_grad(self, x: jax.Array) -> NoReturn:
        raise ValueError(NO_OBJECTIVE.format(what="This"))


def region_at(x: np.ndarray, fixed: np.ndarray, at_bound: np.ndarray) -> Region:
    """One that holds the same parameters at x as the fit's own did."""
    lower, upper = np.where(at_bound, x, -np.inf), np.full_like(x, np.inf)
    return Region(Box(lower, upper), fixed)
