import jax
import numpy as np

import jaxvm


def test_fields_that_are_read_from_the_state_can_be_replaced():
    solver = jaxvm.Davidon()
    result = solver.result(solver.init(np.ones(2)))
    changed = jax.jit(lambda r: r.replace(hess_inv=None).replace(log_det=2.0, nit=7))(result)
    assert changed.hess_inv is None and changed.log_det == 2 and changed.nit == 7
    assert changed.state is not None and result.hess_inv.shape == (2, 2)
    assert changed.replace(state=None).hess_inv is None
