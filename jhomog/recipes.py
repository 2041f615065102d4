"""How the networks are trained. A recipe is a list of stages, so a new one takes a few lines:

>>> warm = Recipe([adam(200), lbfgs(200), gauss_newton(), repeat([choose_prior(), gauss_newton()], 4), settle()])
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from jhomog.errors import InputError, one_of, whole_number
from jhomog.layers import ACTIVATIONS
from jhomog.pinn.run import Stage
from jhomog.pinn.stages import adam, choose_prior, gauss_newton, lbfgs, repeat, settle

__all__ = ["Recipe", "adam", "choose_prior", "fast", "gauss_newton", "lbfgs", "paper", "repeat", "settle"]


@dataclass(frozen=True)
class Recipe:
    """Stages, and the networks that they train. A size left at None is chosen from the problem's dimension.

    Args:
        stages: Applied in turn.
        name: A label for the summary.
        depth, width: The hidden layers of each solution network.
        coefficient_depth, coefficient_width: The same for the coefficient's network.
        activation: "tanh", "sin", "swish" or "softplus".
        points: About how many equally spaced residual points Adam and L-BFGS use.
        gauss_points: About how many Gauss points Gauss-Newton and the bands use.
        scatter: Whether to steepen the first layers and scatter their units across the box, and start A constant.
            Small networks need it. Without it the start is plain Glorot normal, as in the paper.
    """

    stages: Sequence[Stage]
    _: KW_ONLY
    name: str = "custom"
    depth: int | None = None
    width: int | None = None
    coefficient_depth: int | None = None
    coefficient_width: int | None = None
    activation: str = "tanh"
    points: int | None = None
    gauss_points: int | None = None
    scatter: bool = True

    def __post_init__(self) -> None:
        if not self.stages or not all(map(callable, self.stages)):
            raise InputError("a recipe needs a list of stages, such as [adam(1000), lbfgs()].")
        one_of("activation", self.activation, ACTIVATIONS)
        for name in ("depth", "width", "coefficient_depth", "coefficient_width", "points", "gauss_points"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))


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
    rate: float = 1e-3,
    cycles: int = 2,
    lbfgs_steps: int = 500,
) -> Recipe:
    """Park and Zhu's training: Adam with NTK weights, alternating with L-BFGS. The defaults are Table 1's first row.

    The `epochs` are split evenly among `cycles` turns of Adam, and each turn is followed by `lbfgs_steps` of L-BFGS.
    """
    turns = min(whole_number("cycles", cycles), whole_number("epochs", epochs))
    shares = [epochs // turns + (turn < epochs % turns) for turn in range(turns)]
    return Recipe(
        [stage for share in shares for stage in (adam(share, batch_size, rate), lbfgs(lbfgs_steps))],
        name="paper",
        depth=depth,
        width=width,
        coefficient_depth=coefficient_depth,
        coefficient_width=coefficient_width,
        activation=activation,
        points=points,
        scatter=False,
    )
