"""How the networks are trained. A recipe is a list of stages, so a new one takes a few lines:

>>> warm = Recipe([adam(200), lbfgs(200), gauss_newton(), repeat([choose_prior(), gauss_newton()], 4), settle()])
>>> any(each.host for each in warm.stages)
False

A stage whose `host` is False is a pure function, and runs under `jax.jit` and `jax.vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jhomog.errors import InputError, whole_number
from jhomog.numerics.arrays import finite_number
from jhomog.training.gradient_stages import AdamStage, LBFGSStage
from jhomog.training.least_squares_stages import ChoosePrior, GaussNewtonStage, Settle
from jhomog.training.own_stages import OwnStage
from jhomog.training.recipe import Recipe, check_stages
from jhomog.training.stages import Repeat, Stage

__all__ = ["Recipe", "adam", "choose_prior", "fast", "gauss_newton", "lbfgs", "paper", "repeat", "settle", "stage"]

_RATE = 1e-3


def adam(
    epochs: int,
    batch_size: int = 64,
    rate: Any = _RATE,
    refresh: int = 300,
    *,
    optimizer: Any = None,
    weights: tuple[float, float] | None = None,
    hold: int = 0,
) -> Stage:
    """Mini-batch Adam on the loss.

    Args:
        epochs: Passes over the points.
        batch_size: Residual points, and readings, in a step.
        rate: The first learning rate, which halves on each plateau. Or an optax schedule of the step, which is followed
            as it is.
        refresh: About how many steps lie between renewals of the NTK weights, progress reports and checkpoints.
        optimizer: Any optax optimizer, in place of Adam and its rate.
        weights: Fixed weights of the residual and the misfit, in place of the NTK's.
        hold: For this many epochs only u is trained, and A stays as it is.
    """
    for name, value in (("epochs", epochs), ("batch_size", batch_size), ("refresh", refresh)):
        whole_number(name, value)
    if not callable(rate) and (rate := finite_number("rate", rate)) <= 0:
        raise InputError(f"the learning rate must be positive, not {rate}.")
    if optimizer is not None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(
                f"the optimizer must be one that optax made, such as optax.adamw(1e-3), not {optimizer!r}."
            )
        if rate != _RATE:
            raise InputError("an optimizer has its own learning rate. Give it there, and drop `rate`.")
    if weights is not None:
        if np.shape(weights) != (2,) or min(finite_number("a weight", each) for each in weights) < 0:
            raise InputError(f"weights must be two numbers of 0 or more, for the residual and the misfit: {weights!r}.")
        weights = float(weights[0]), float(weights[1])
    return AdamStage(epochs, batch_size, rate, refresh, optimizer, weights, whole_number("hold", hold, least=0))


def lbfgs(steps: int = 1000) -> Stage:
    """Full-batch L-BFGS on the loss, with the weights that the last Adam stage left."""
    return LBFGSStage(whole_number("steps", steps))


def gauss_newton(steps: int = 20, tightness: float = 5.0) -> Stage:
    """Levenberg-Marquardt on the misfit, the residual and the prior, under the latest noise level and prior.

    The residual is weighed so that an error in u costs `tightness` squared times as much there as in the misfit. As
    the noise estimate falls from stage to stage, the equation tightens with it. Until `choose_prior` has run, the
    noise is taken as a tenth of the readings' variation, or as stated if that is more.
    """
    return GaussNewtonStage(whole_number("steps", steps), finite_number("tightness", tightness))


def choose_prior(boundary_layer: bool = True) -> Stage:
    """Set the noise level and the prior by the evidence of the model linearized around the best restart.

    It ends a `repeat` once two linearizations in a row agree. With `boundary_layer`, the solution networks fit u0
    plus the layer from here on, so the recipe must end with `settle`. Under a trace, each restart is weighed by itself.
    """
    return ChoosePrior(bool(boundary_layer))


def settle(steps: int = 40, boundary_layer: bool = True) -> Stage:
    """Move the networks to the posterior mean, and take the boundary layer out.

    Every restart's A gets the change that takes the best one's to the mean over the prior's settings. Its solution
    networks then solve the forward problem for that A and the stated boundary. The ranking stays as it was. A
    recipe that ends with this stage has a gradient by the readings.
    """
    return Settle(whole_number("steps", steps), bool(boundary_layer))


def repeat(stages: Sequence[Stage], times: int) -> Stage:
    """The stages in turn, up to `times` times. A problem drops out as soon as a stage finds it finished."""
    stages = tuple(stages)
    if stages:
        check_stages("repeat", stages)
    return Repeat(stages, whole_number("times", times))


def stage(function: Callable[[Any, Any], Any], *, host: bool = False) -> Stage:
    """A stage of your own: `function(state, trainer)` returns the next state, with the same structure and shapes.

    `trainer` has the pure methods `fields`, `losses` and `loss`. The function sees one restart and must be pure,
    because it is put under `jit` and `vmap`. With `host` it may do anything: it is called once, with NumPy arrays that
    have all the restarts along their first axis, and the recipe can then not be traced.

    >>> import jax
    >>> def descend(state, trainer):
    ...     loss, slope = jax.value_and_grad(lambda params: trainer.loss(state.replace(params=params)))(state.params)
    ...     return state.replace(params=jax.tree.map(lambda p, s: p - 1e-4 * s, state.params, slope)).record(loss)
    >>> recipe = Recipe([adam(500), repeat([stage(descend)], 10)])
    """
    if not callable(function):
        raise InputError(f"a stage is made from a function of (state, trainer), not from {function!r}.")
    return OwnStage(function, bool(host), getattr(function, "__name__", type(function).__name__))


def fast(
    *,
    depth: int | None = None,
    width: int | None = None,
    coefficient_depth: int | None = None,
    coefficient_width: int | None = None,
    activation: str = "tanh",
    points: int | None = None,
) -> Recipe:
    """The default: Gauss-Newton, with the noise level, the prior and the boundary layer chosen by evidence."""
    return Recipe(
        [gauss_newton(15), repeat([choose_prior(), gauss_newton(20)], 6), settle()],
        name="fast",
        depth=depth,
        width=width,
        coefficient_depth=coefficient_depth,
        coefficient_width=coefficient_width,
        activation=activation,
        gauss_points=points,
    )


def paper(
    *,
    depth: int = 3,
    width: int = 30,
    coefficient_depth: int = 3,
    coefficient_width: int = 30,
    activation: str = "tanh",
    points: int | None = None,
    epochs: int = 40_000,
    batch_size: int = 64,
    rate: Any = _RATE,
    cycles: int = 2,
    lbfgs_steps: int = 500,
    coefficient_form: str = "exp",
) -> Recipe:
    """Park and Zhu's training: Adam with NTK weights, alternating with L-BFGS. The defaults are Table 1's first row.

    The `epochs` are split evenly among `cycles` turns of Adam, and each turn is followed by `lbfgs_steps` of L-BFGS.
    A starts at the best constant, and is held there for the first fifth of the first turn. Otherwise it bends to suit
    an untrained u, and in 2D one of its entries can collapse. `coefficient_form="linear"` is the paper's own A = N.
    """
    turns = min(whole_number("cycles", cycles), whole_number("epochs", epochs))
    stages = []
    for turn in range(turns):
        share = epochs // turns + (turn < epochs % turns)
        stages += [adam(share, batch_size, rate, hold=0 if turn else share // 5), lbfgs(lbfgs_steps)]
    return Recipe(
        stages,
        name="paper",
        depth=depth,
        width=width,
        coefficient_depth=coefficient_depth,
        coefficient_width=coefficient_width,
        activation=activation,
        points=points,
        scatter=False,
        constant_start=True,
        coefficient_form=coefficient_form,
        ripples=False,
    )
