"""The density of an unconstrained problem whose dynamics are `MujocoDynamics`.

Its kernel is one substep, looped. Unrolling all of a control's substeps, as the general density
would, multiplies the compile time by their number. MuJoCo's own engine plays whole rollouts instead.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbto_dist import lanes
from sbto_dist.physics.dynamics import MeanOverSubsteps, MujocoDynamics
from sbto_dist.transcription.coordinates import Ending, Record
from sbto_dist.transcription.diagnosis import DIVERGED
from sbto_dist.transcription.model import Model
from sbto_dist.transcription.trajectory_density import TrajectoryDensity


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SimulatedDensity(TrajectoryDensity):
    def step_costs(self, point: Array) -> Array:
        path, last = self._simulate(point, keep_states=False)
        return jnp.concatenate([path.cost, last.cost])

    def features(self, point: Array) -> Array:
        """None: each would cost a simulation."""
        return point[:, :0]

    def records(self, point: Array) -> tuple[Record, Record]:
        return self._simulate(point, keep_states=True)

    def _simulate(self, point: Array, keep_states: bool) -> tuple[Record, Record]:
        model, dynamics = self.model, self.model.dynamics
        assert isinstance(dynamics, MujocoDynamics)
        # The controls and their smoothness cost come from the same problem with nothing to move.
        idle = replace(model, state_dim=0, dynamics=_stay, running_cost=None, terminal_cost=None)
        steering = replace(self, recursion=replace(self.recursion, model=idle), x0=self.x0[:0])
        path = TrajectoryDensity.records(steering, point)[0]

        # Through contact a stand-in only explores, for which float32 is enough.
        count, dtype = dynamics.count, "float32" if dynamics.rough and not dynamics.native else dynamics.dtype
        start = jnp.broadcast_to(self.x0[:, None], (model.state_dim, len(point))).astype(dtype)
        controls = jnp.repeat(path.control.astype(dtype), count, axis=0)
        clock = np.divmod(np.arange(model.horizon * count), count)
        if dynamics.native:
            after = jax.vmap(partial(dynamics.step.path, hold=1), -1, -1)(start, controls)
            end, states = after[-1], jnp.concatenate([start[None], after[:-1]])
            costs = lanes.scan(partial(_costed, model), (), (), clock, (states, controls))[1]
        else:
            substep = partial(_substep, model, keep_states)
            end, (costs, states) = lanes.scan(substep, (), start, clock, controls)
        costs = costs.astype(float).reshape(model.horizon, count, -1).sum(axis=1)
        last = lanes.scan(partial(_end, model), (), (), (), end.astype(float)[None])[1]
        return path._replace(state=states[::count].astype(float), cost=path.cost + costs), last


def _stay(x: Array, u: Array, t: Array) -> Array:
    return x


def _substep(model: Model, keep_states: bool, _: Any, x: Array, clock: Any, u: Array) -> tuple[Array, Any]:
    dynamics: Any = model.dynamics
    return dynamics.step(x, u), (_costed(model, (), (), clock, (x, u))[1], x if keep_states else x[:0])


def _costed(model: Model, _: Any, carry: Any, clock: Any, at: tuple[Array, Array]) -> tuple[Any, Array]:
    (x, u), (step, substep), running, cost = at, clock, model.running_cost, jnp.zeros(())
    if isinstance(running, MeanOverSubsteps):
        cost = jnp.asarray(running.cost(x, u, step)) / running.dynamics.count
    elif running is not None:
        cost = jnp.where(substep == 0, jnp.asarray(running(x, u, step)), 0.0)
    return carry, cost.reshape(()).astype(x.dtype)


def _end(model: Model, _: Any, carry: Any, __: Any, x: Array) -> tuple[Any, Record]:
    record = Ending(model).record(None, (), x, x[:0])  # type: ignore[arg-type]
    # A cost that saturates would otherwise hide a simulation that has blown up.
    return carry, record._replace(cost=jnp.where(jnp.abs(x).max() < DIVERGED, record.cost, jnp.nan))
