"""A recipe: stages, and the networks that they train."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jhomog.errors import InputError, one_of, whole_number
from jhomog.numerics.perceptron import ACTIVATIONS
from jhomog.pinn.architectures import is_flax_module


class PicklesFunctions:
    """Pickle refuses lambdas and closures, which every optax optimizer is made of."""

    def __getstate__(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))


@dataclass(frozen=True)
class Recipe(PicklesFunctions):
    """Stages, and the networks that they train. A size left at None is chosen from the problem's dimension.

    Args:
        stages: Applied in turn.
        name: A label for the summary. Nothing else depends on it.
        depth, width: The hidden layers of each solution network. Without them, a recipe made only of the stages of
            `fast` gives a steady problem in a box a separable network, which those train many times faster.
        coefficient_depth, coefficient_width: The same for the coefficient's network.
        activation: "tanh", "sin", "swish" or "softplus".
        points: About how many equally spaced residual points Adam and L-BFGS use.
        gauss_points: About how many Gauss points Gauss-Newton and the bands use.
        scatter: Whether to steepen the first layers and scatter their units across the box, and start A constant.
            Small networks need it. Without it the start is Glorot normal.
        constant_start: Whether to start A constant even without `scatter`.
        solution_network: A Flax module in place of jhomog's own, from one point (d,) of [-1, 1]^d to one number.
        coefficient_network: The same for A, with an output for each of its entries.
        coefficient_form: "exp" for A = exp(N), or "linear" for the paper's A = N, which starts at the best constant.
        terms: Extra terms of the loss, by name. Each is a function from a restart's fields to one number.
        ripples: Whether to take the ripple of resolved grains out of the readings first.
    """

    stages: Sequence[Any]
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
    constant_start: bool = False
    solution_network: Any = None
    coefficient_network: Any = None
    coefficient_form: str = "exp"
    terms: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict, hash=False)
    ripples: bool = True

    def __post_init__(self) -> None:
        check_stages("a recipe", self.stages)
        one_of("activation", self.activation, ACTIVATIONS)
        one_of("coefficient_form", self.coefficient_form, ("exp", "linear"))
        for name in ("depth", "width", "coefficient_depth", "coefficient_width", "points", "gauss_points"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        for name in ("solution_network", "coefficient_network"):
            if (module := getattr(self, name)) is not None and not is_flax_module(module):
                raise InputError(f"{name} must be an instance of a Flax module, not {module!r}.")
        if not isinstance(self.terms, Mapping) or not all(map(callable, self.terms.values())):
            raise InputError('terms must map names to functions, as in {"anchor": lambda fields: ...}.')
        if taken := {"residual", "misfit"} & set(self.terms):
            raise InputError(f"the loss has a term '{min(taken)}' already. Choose another name.")
        if self.terms and any(getattr(stage, "least_squares", False) for stage in each_stage(self.stages)):
            raise InputError(
                "gauss_newton and settle have an objective of their own, and would ignore the extra terms. "
                "Train with adam, lbfgs or stages of your own."
            )

    @property
    def suits_separable(self) -> bool:
        """Whether it leaves u's network to jhomog, and has no stage that steps by gradients, which would spoil it."""
        stated = self.depth or self.width or self.solution_network is not None or self.activation != "tanh"
        return not stated and all(getattr(stage, "suits_separable", False) for stage in each_stage(self.stages))


def check_stages(what: str, stages: Any) -> None:
    if not isinstance(stages, Sequence) or not stages or not all(map(callable, stages)):
        raise InputError(f"{what} needs a list of stages, such as [adam(1000), lbfgs()].")


def each_stage(stages: Sequence[Any]) -> Iterator[Any]:
    """With those inside a `repeat` in its place."""
    for stage in stages:
        yield from each_stage(stage.stages) if hasattr(stage, "stages") else [stage]
