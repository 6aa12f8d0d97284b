"""States of earlier formats, as named arrays, brought up to the present one.

The arrays may be part of a larger checkpoint, and may have leading axes of a batch. The layouts are
spelled out here, so that a later change to a record cannot alter what this step makes.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

_MARK_OF_FORMAT_1 = "probe/rung"
_CHECKS = {"inquiry/0": (8,), "inquiry/1": (8,), "ladder/0": (5, 8), "ray/0": (11, 8)}
_RENAMED = {
    "method/lessons": "method/updates",
    "method/metric/lessons": "method/metric/updates",
    "method/step/pressures": "method/step/bound_multipliers",
    "current/borne": "current/jacobian_t_multipliers",
    "best/borne": "best/jacobian_t_multipliers",
}
# Format 1's phases that format 2 has too: starting, resuming and searching.
_PHASES, _RESUMING, _AT_REST = {0: 0, 3: 1, 1: 2}, 1, 3
# A run with one of these statuses can go on: it is running, or was stopped from outside.
_UNFINISHED = -1, 10, 11, 40, 41


def is_outdated(names: Collection[str]) -> bool:
    return any(name.endswith(_MARK_OF_FORMAT_1) for name in names)


def migrated(arrays: Arrays, wanted: Collection[str]) -> Arrays:
    """The arrays with each state among them in format 2. `wanted` says which have safeguards."""
    arrays = dict(arrays)
    for name in [name for name in arrays if name.endswith(_MARK_OF_FORMAT_1)]:
        _from_format_1(arrays, name.removesuffix(_MARK_OF_FORMAT_1), wanted)
    return arrays


def _from_format_1(arrays: Arrays, prefix: str, wanted: Collection[str]) -> None:
    """All that was learned stays. A check that was under way is dropped, and will be made again."""

    def under(folder: str) -> list[str]:
        return [name for name in arrays if name.startswith(prefix + folder)]

    def take(folder: str) -> Arrays:
        return {name.removeprefix(prefix + folder): arrays.pop(name) for name in under(folder)}

    old, probe = take("progress/"), take("probe/")
    phase, status, nit = (arrays[prefix + name] for name in ("phase", "status", "nit"))
    dtype, batch = old["first_f"].dtype, status.shape

    def row(*fields: Any) -> np.ndarray:
        padded = [*fields, *[0] * (8 - len(fields))]
        return np.stack([np.broadcast_to(each, batch) for each in padded], -1).astype(dtype)

    checking = ~np.isin(phase, list(_PHASES)) | probe["cornered"]
    unfinished = np.isin(status, _UNFINISHED)
    phase = np.select([phase == each for each in _PHASES], list(_PHASES.values()), _AT_REST)
    for name in under("trial"):
        back = (checking & unfinished).reshape(batch + (1,) * (arrays[name].ndim - len(batch)))
        best = arrays[f"{prefix}best/x{name.removeprefix(prefix + 'trial')}"]
        arrays[name] = np.where(back, best, arrays[name])

    # Before the start, the horizon is as far as the furthest bound.
    sides = [abs(arrays[name]).reshape(*batch, -1) for name in under("box/")]
    bound = np.nan_to_num(np.concatenate([row(), *sides], -1), posinf=0).max(-1)
    horizon = np.where(np.isinf(old["horizon"]), bound, old["horizon"])
    idle, settled = old["idle"] / (21 + nit / 4), (probe["rung"] > 0) & ~unfinished
    gains = old["record_f"], old["record_g"], idle, old["fruitless"], settled
    new = {
        "phase": np.where(checking & unfinished, _RESUMING, phase).astype(np.int32),
        "progress/0": row(*gains, old["scatter"], old["restarts"], nit),
        "progress/1": row(
            old["finite_streak"], old["saw_minus_infinity"], old["size"], old["first_f"], horizon
        ),
        "precision/rounding": old["rounding"],
        "precision/doubt": old["doubt"],
    }
    if under("method/search/bracket/"):
        search = take("method/search/")
        fields = "step", "rise", "slope"
        ends = [search[f"bracket/{end}/{name}"] for end in ("low", "high") for name in fields]
        rest = [search[name] for name in ("step", "first_slope", "width", "last_width", "evals")]
        new["method/search/0"] = row(*ends, search["bracket/closed"], search["tilted"])
        new["method/search/1"] = row(*rest)
    if take("method/needs_direction") or under("method/needs_heading"):
        new["method/outlook/0"] = row()
    if under("method/sizes/"):
        new |= _constrained(take)
    for before, now in _RENAMED.items():
        if prefix + before in arrays:
            new[now] = arrays.pop(prefix + before)
    for name, shape in _CHECKS.items():
        if f"{prefix}checks/{name}" in wanted:
            new[f"checks/{name}"] = np.zeros(batch + shape, dtype)
    arrays.update({prefix + name: array for name, array in new.items()})


def _constrained(take: Callable[[str], Arrays]) -> Arrays:
    """What SQP and the augmented Lagrangian know of sizes. Curvature will be measured again."""
    old, spans = take("method/sizes/"), take("method/spans")
    for name in (
        "current/spans",
        "best/spans",
        "method/stiffness",
        "method/bends",
        "method/first_spans",
    ):
        take(name)
    zeros, extent = np.zeros_like(old["extent"]), old["extent"].max(-1)
    sizes = dict.fromkeys(("origin", "stiffness", "local_stiffness"), zeros) | {
        "scales": zeros + np.where(extent > 0, extent, 1)[..., None],
        "reach": old["extent"],
        "extent": extent,
        "first": old["first"],
    }
    if spans:
        fine, coarse = np.moveaxis(spans[""], -2, 0)
        gauge = {f"sizes/{name}": array for name, array in sizes.items()}
        gauge |= {"spans": fine, "changes": coarse, "terms": zeros}
        new = {f"method/gauge/{name}": array for name, array in gauge.items()}
        return new | {"method/nudged": np.zeros(extent.shape, bool)}
    uneven = 2 * (np.arange(1, zeros.shape[-1] + 1) * (5**0.5 - 1) / 2 % 1) - 1
    return {f"method/sizes/{name}": array for name, array in sizes.items()} | {
        "method/survey/unexplored": zeros + uneven.astype(zeros.dtype),
        "method/survey/direction": zeros,
        "method/survey/change": zeros,
        "method/survey/looks": np.zeros(extent.shape, np.int32),
        "method/survey/saddle": np.full_like(extent, np.inf),
    }
