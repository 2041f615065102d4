"""Fit example 4.1 or 4.3 with jinns. Usage: jinns_fit.py DATA.npz OUT.npz STEPS RIDGE DATA_WEIGHT.

It uses the natural gradient, which suits small networks. The networks are therefore about as large as jhomog's
perceptrons, with the same hard constraint, in float64.
"""

import contextlib
import importlib.metadata
import io
import re
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jinns
import numpy as np
import optax


class Pair(eqx.Module):
    """The two networks. The output has u and then the entries of A, which varies only along the last axis."""

    solution: eqx.nn.MLP
    coefficient: eqx.nn.MLP
    lower: float = eqx.field(static=True)
    scale: float = eqx.field(static=True)

    def __call__(self, x: jax.Array) -> jax.Array:
        z = 2 * (x - self.lower) - 1
        return jnp.concatenate([self.scale * jnp.prod(1 - z**2) * self.solution(z), jnp.exp(self.coefficient(z[-1:]))])


class Homogenized(jinns.loss.PDEStatio):
    def equation(self, x: jax.Array, u: Any, params: Any) -> jax.Array:
        def flux(y: jax.Array) -> jax.Array:
            return u(y, params)[1:] * jax.grad(lambda p: u(p, params)[0])(y)

        return (jnp.trace(jax.jacfwd(flux)(x)) + (jnp.cos(jnp.pi * x[0]) if len(x) == 1 else 1.0))[None]


def main(source: str, target: str, steps: str, ridge: str, weight: str) -> None:
    jax.config.update("jax_enable_x64", True)
    given = np.load(source)
    points, readings, grid = given["points"], given["readings"], given["grid"]
    d, lower, keys = points.shape[1], float(grid.min()), jax.random.split(jax.random.PRNGKey(0), 4)
    width = 12 if d == 1 else 20
    solution = eqx.nn.MLP(d, 1, width, 2, jnp.tanh, key=keys[0])
    network = Pair(solution, eqx.nn.MLP(1, d, width, 1, jnp.tanh, key=keys[1]), lower, float(readings.std()))
    u, weights = jinns.nn.PINN_MLP.create(eq_type="PDEStatio", eqx_network=network, slice_solution=jnp.s_[: 1 + d])
    params = jinns.parameters.Params(nn_params=weights, eq_params={})
    balance = jinns.loss.LossWeightsPDEStatio(dyn_loss=1.0, observations=float(weight))
    loss = jinns.loss.LossPDEStatio(
        u=u, dynamic_loss=Homogenized(), loss_weights=balance, params=params, obs_slice=jnp.s_[:1]
    )
    collocation = jinns.data.CubicMeshPDEStatio(
        key=keys[2], n=64 if d == 1 else 576, dim=d, min_pts=(lower,) * d, max_pts=(lower + 1,) * d, method="grid"
    )
    observed = jinns.data.DataGeneratorObservations(
        key=keys[3], observed_pinn_in=jnp.asarray(points), observed_values=jnp.asarray(readings[:, None])
    )
    optimizer = jinns.optimizers.vanilla_ngd(
        gram_reg=float(ridge), linesearch=optax.scale_by_backtracking_linesearch(max_backtracking_steps=15)
    )
    with contextlib.redirect_stdout(io.StringIO()) as log:
        result = jinns.solve(
            n_iter=int(steps), init_params=params, data=collocation, loss=loss, optimizer=optimizer, obs_data=observed
        )
    # jinns compiles ahead of time, and prints the time of training without that of compiling.
    seconds = float(re.findall(r"Training took\s+([-+.\de]+)", log.getvalue())[-1])
    coefficient = np.asarray(jax.vmap(lambda x: u(x, result[0])[1:])(grid)).squeeze()
    np.savez(target, coefficient=coefficient, seconds=seconds, version=importlib.metadata.version("jinns"))


if __name__ == "__main__":
    main(*sys.argv[1:])
