"""When a dense solver has come to rest, and when it only creeps."""

import jax
import jax.numpy as jnp

from jaxvm.machine.progress import is_negligible, relative_size
from jaxvm.machine.state import Outlook, State
from jaxvm.staging.control import select
from jaxvm.staging.records import Record

# Along a kink or the edge of a domain, tiny steps can go on lowering f for ever. A run creeps if
# in so many evaluations, and so many more for each variable, its gradient has not halved and no
# variable has changed by this share.
PATIENCE, PATIENCE_PER_VARIABLE, SHARE = 60, 10, 1e-3


class Headway(Record):
    """The last sign of headway, and how many headings in a row have been negligible."""

    x: jax.Array
    g_max: jax.Array
    nfev: jax.Array
    calm: jax.Array

    def noting(self, state: State, outlook: Outlook) -> "Headway":
        """Account for a new heading from the iterate."""
        point = state.current
        advanced = (point.g_max < self.g_max / 2) | (relative_size(state, point.x - self.x) > SHARE)
        mark = select(advanced, Headway(point.x, point.g_max, state.nfev, self.calm), self)
        negligible = is_negligible(state, outlook)
        return mark.replace(calm=jnp.where(negligible, self.calm + 1, 0))

    def is_creeping(self, state: State) -> jax.Array:
        return state.nfev - self.nfev > PATIENCE + PATIENCE_PER_VARIABLE * self.x.size


def fresh_headway(x: jax.Array) -> Headway:
    return Headway(x, jnp.full((), jnp.inf, x.dtype), jnp.int32(0), jnp.int32(0))
