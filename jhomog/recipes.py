"""Recipes, which say how the networks are trained, and the stages that they are made of.

A recipe is a list of stages, so a new one takes a few lines. A stage whose attribute `host` is False is a pure
function, and runs under `jax.jit` and `jax.vmap`.

Examples:
    >>> from jhomog import recipes as r
    >>> rounds = r.repeat([r.choose_prior(), r.gauss_newton()], 4)
    >>> warm = r.Recipe([r.adam(200), r.lbfgs(200), r.gauss_newton(), rounds, r.settle()])
    >>> any(each.host for each in warm.stages)
    False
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
    """Make a stage that minimizes the paper's loss by mini-batch Adam.

    By default the weights of the residual and the misfit come from the neural tangent kernel (see `ntk_weights`), and
    the learning rate halves whenever the loss reaches a plateau.

    Args:
        epochs: The number of passes over the training points.
        batch_size: The number of residual points in each step, and also the number of readings.
        rate: The first learning rate. It may also be an optax schedule, which counts mini-batch steps from the start of
            the stage and is never halved.
        refresh: About how many steps lie between renewals of the NTK weights, progress reports and checkpoints.
        optimizer: An optax optimizer to use in place of Adam. It has its own learning rate, so leave `rate` out.
        weights: Two fixed weights, for the residual and the misfit, to use in place of the NTK weights.
        hold: The number of epochs at the start in which only u is trained and A stays as it is.

    Returns:
        A stage for a `Recipe`.

    Examples:
        >>> from jhomog import recipes
        >>> recipe = recipes.Recipe([recipes.adam(2000, rate=3e-3, hold=400)])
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
    """Make a stage that minimizes the paper's loss by full-batch L-BFGS.

    The weights of the residual and the misfit stay as the last Adam stage left them, or at 1 if there was none. The
    stage keeps its best iterate, and ends early if the loss stops falling.

    Args:
        steps: The largest number of steps.

    Returns:
        A stage for a `Recipe`.

    Examples:
        >>> from jhomog import recipes
        >>> recipe = recipes.Recipe([recipes.adam(2000), recipes.lbfgs(500)])
    """
    return LBFGSStage(whole_number("steps", steps))


def gauss_newton(steps: int = 20, tightness: float = 5.0) -> Stage:
    r"""Make a stage that minimizes the misfit, the residual and the prior's penalty by Levenberg-Marquardt steps.

    The objective is

    $$
    \sum_e \frac{\lVert m_e \rVert^2 + t^2 n_e \lVert r_e \rVert_*^2}{\sigma_e^2}
    + (\theta - \mu)^T K^{-1} (\theta - \mu).
    $$

    Experiment e has n sensor groups with the misfits m, the noise level σ, and the residual r of the equation. The norm
    of r is about the root mean square error in u that r causes, and t is the `tightness`. The vector θ holds log A at
    the prior's nodes and any other unknowns, and its prior has the mean μ and the covariance K.

    The noise level and the prior are those of the latest `choose_prior`, so the equation is enforced more strictly as
    the estimated noise falls. Until that stage has run, the noise is taken to be a tenth of the readings' variation, or
    the stated noise if that is larger.

    Args:
        steps: The largest number of steps. The stage ends earlier once the objective stops falling.
        tightness: How strictly the equation is enforced. An error in u costs `tightness` squared times as much in the
            residual as it does in the misfit.

    Returns:
        A stage for a `Recipe`.

    Examples:
        >>> from jhomog import recipes
        >>> recipe = recipes.Recipe([recipes.gauss_newton(30, tightness=10), recipes.settle()])
    """
    if not (tightness := finite_number("tightness", tightness)):
        raise InputError("a tightness of 0 would leave the equation out. Give a positive number.")
    return GaussNewtonStage(whole_number("steps", steps), tightness)


def choose_prior(boundary_layer: bool = True) -> Stage:
    """Make a stage that sets the noise level and the prior by maximizing the evidence.

    The evidence is that of the model linearized around the best restart. Under a trace the restarts cannot see each
    other, so each uses its own linearization. Inside a `repeat`, this stage ends the loop once two rounds in a row find
    nearly the same errors and the same A.

    Args:
        boundary_layer: Whether the model includes a boundary layer. If it does, the solution networks fit u0 plus the
            boundary layer from here on, so the recipe must end with `settle`, which takes it out again.

    Returns:
        A stage for a `Recipe`.

    Examples:
        >>> from jhomog import recipes as r
        >>> recipe = r.Recipe([r.gauss_newton(), r.choose_prior(), r.gauss_newton(), r.settle()])
    """
    return ChoosePrior(bool(boundary_layer))


def settle(steps: int = 40, boundary_layer: bool = True) -> Stage:
    """Make a stage that moves the networks to the posterior mean and takes the boundary layer out of u0.

    The stage finds the change that takes the best restart's A to the posterior mean, averaged over the hyperparameters,
    and applies that change to every restart. Each restart's solution networks then solve the forward problem for its
    new A and the stated boundary conditions. The ranking of the restarts stays as it was. A recipe that ends with this
    stage can be differentiated with respect to the readings.

    Args:
        steps: The largest number of Gauss-Newton steps for the move.
        boundary_layer: Whether the model behind the posterior includes a boundary layer, as in `choose_prior`.

    Returns:
        A stage for a `Recipe`.

    Examples:
        >>> from jhomog import recipes as r
        >>> recipe = r.Recipe([r.adam(2000), r.lbfgs(), r.settle()])
    """
    return Settle(whole_number("steps", steps), bool(boundary_layer))


def repeat(stages: Sequence[Stage], times: int) -> Stage:
    """Make a stage that loops over other stages.

    The loop ends early once `choose_prior` finds nothing new. In a sweep, each problem leaves the loop separately.

    Args:
        stages: The stages to apply, in order, in each pass.
        times: The largest number of passes.

    Returns:
        A stage for a `Recipe`.

    Examples:
        >>> from jhomog import recipes as r
        >>> rounds = r.repeat([r.choose_prior(), r.gauss_newton()], 4)
        >>> recipe = r.Recipe([r.gauss_newton(), rounds, r.settle()])
    """
    stages = tuple(stages)
    if stages:
        check_stages("repeat", stages)
    return Repeat(stages, whole_number("times", times))


def stage(function: Callable[[Any, Any], Any], *, host: bool = False) -> Stage:
    """Make a stage from a function of your own.

    By default the function sees one restart and must be pure, because it is put under `jit` and `vmap`.

    Args:
        function: A function of (state, trainer) that returns the next state, with the same structure and shapes. Its
            second argument has the pure methods `fields`, `losses` and `loss`.
        host: Whether to call the function as plain Python, so that it may do anything. It is then called once, with
            NumPy arrays that have the restarts along their first axis, and the recipe cannot be traced.

    Returns:
        A stage for a `Recipe`.

    Examples:
        >>> import jax
        >>> from jhomog import recipes as r
        >>> def descend(state, trainer):
        ...     loss, slope = jax.value_and_grad(lambda p: trainer.loss(state.replace(params=p)))(state.params)
        ...     return state.replace(params=jax.tree.map(lambda p, s: p - 1e-4 * s, state.params, slope)).record(loss)
        >>> recipe = r.Recipe([r.adam(500), r.repeat([r.stage(descend)], 10)])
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
    """Make the default recipe, which trains by Gauss-Newton steps and chooses the noise and the prior by evidence.

    It runs `gauss_newton`, then up to six rounds of `choose_prior` and `gauss_newton`, and at last `settle`. In a
    steady problem in a box, u has a separable network, which trains many times faster than a perceptron. Stating a
    `depth`, a `width` or another `activation` gives u a perceptron instead.

    Args:
        depth: The number of hidden layers of each solution network. A perceptron has 2 by default.
        width: The number of units in each of those hidden layers. The default depends on the dimension.
        coefficient_depth: The number of hidden layers of the network for A, which is 1 by default.
        coefficient_width: The number of units in each of those. The default is 16 if A varies with one coordinate, and
            32 if it varies with more.
        activation: "tanh", "sin", "swish" or "softplus".
        points: About how many Gauss points the residual is evaluated at. The default depends on the dimension.

    Returns:
        A recipe for `fit` or `trainer`.

    Examples:
        >>> from jhomog import recipes
        >>> recipe = recipes.fast(depth=2, width=16)
        >>> recipe.name, len(recipe.stages)
        ('fast', 3)
    """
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
    """Make the recipe of Park and Zhu, in which Adam with NTK weights alternates with L-BFGS.

    The defaults are those of the first row of the paper's Table 1. A starts at the constant that fits the readings
    best, and is held there for the first fifth of the first turn of Adam. Otherwise it would bend to suit an untrained
    u, and in 2D one of its entries could collapse toward zero.

    Args:
        depth: The number of hidden layers of each solution network.
        width: The number of units in each of those hidden layers.
        coefficient_depth: The number of hidden layers of the network for A.
        coefficient_width: The number of units in each of those.
        activation: "tanh", "sin", "swish" or "softplus".
        points: About how many equally spaced residual points to use. By default there are about as many as readings,
            and 30 more in 1D, up to 4,096.
        epochs: The total number of epochs of Adam, which is split evenly among its turns.
        batch_size: The number of residual points in each step of Adam, and also the number of readings.
        rate: Adam's first learning rate, or an optax schedule, as in `adam`.
        cycles: The number of turns of Adam. Each is followed by L-BFGS.
        lbfgs_steps: The largest number of L-BFGS steps after each turn.
        coefficient_form: "exp" for A = exp(N), which stays positive, or "linear" for the paper's own form, in which A
            is linear in the network's output N.

    Returns:
        A recipe for `fit` or `trainer`.

    Examples:
        >>> from jhomog import recipes
        >>> [stage.label for stage in recipes.paper(epochs=4000).stages]
        ['Adam', 'L-BFGS', 'Adam', 'L-BFGS']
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
