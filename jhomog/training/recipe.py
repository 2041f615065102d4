"""A recipe, which holds the stages of training and describes the networks that they train."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jhomog.errors import InputError, one_of, whole_number
from jhomog.numerics.perceptron import ACTIVATIONS
from jhomog.pinn.architectures import is_flax_module


class PicklesFunctions:
    """A mixin that pickles through cloudpickle, because plain pickle refuses the closures in an optax optimizer."""

    def __getstate__(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))


@dataclass(frozen=True)
class Recipe(PicklesFunctions):
    """A list of training stages, together with the networks that they train.

    A size that is left at None is chosen to suit the problem. A recipe can be pickled, with its optimizers and lambdas.

    Args:
        stages: The stages, which are applied in order.
        name: A label for the summary. Nothing else depends on it.
        depth: The number of hidden layers of each solution network. In a steady problem in a box, u has a separable
            network instead if no `depth`, `width` or other `activation` is stated and the recipe has only the stages of
            `fast`. Those stages train it many times faster.
        width: The number of units in each hidden layer of a solution network.
        coefficient_depth: The number of hidden layers of the network for A.
        coefficient_width: The number of units in each of those.
        activation: "tanh", "sin", "swish" or "softplus".
        points: About how many equally spaced residual points Adam and L-BFGS use.
        gauss_points: About how many Gauss points Gauss-Newton and the bands use.
        scatter: Whether to steepen each network's first hidden layer, scatter its units across the box, and start A at
            a constant. Small networks need this. Without it the first weights are Glorot normal.
        constant_start: Whether to start A at a constant even without `scatter`.
        solution_network: A Flax module to use in place of jhomog's own network. It maps one point (d,) of [-1, 1]^d to
            one number, which is N in u0 = g + l N.
        coefficient_network: A Flax module for A. It takes the same points, and has 1 output for a scalar A, d for a
            diagonal one, and d(d + 1)/2 for a full tensor.
        coefficient_form: "exp" for A = exp(N), or "linear" for the paper's form, in which A is linear in N. A linear A
            is 1 + N, in units of the constant that fits the readings best.
        terms: Extra terms of the loss, by name. Each is a function from a restart's fields to one number. A recipe with
            `gauss_newton` or `settle` cannot have any.
        ripples: Whether to subtract a regular ripple of periodic grains from the readings before training.

    Examples:
        >>> from jhomog import recipes as r
        >>> terms = {"core sample": lambda fields: 10 * (fields.coefficient(0.5) - 0.625) ** 2}
        >>> recipe = r.Recipe([r.adam(2000), r.lbfgs()], depth=3, width=30, terms=terms)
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
        """Whether u may have a separable network.

        The recipe must leave that network to jhomog, and have no stage that follows gradients, because the network's
        weights are too badly conditioned for those.
        """
        stated = self.depth or self.width or self.solution_network is not None or self.activation != "tanh"
        return not stated and all(getattr(stage, "suits_separable", False) for stage in each_stage(self.stages))


def check_stages(what: str, stages: Any) -> None:
    if not isinstance(stages, Sequence) or not stages or not all(map(callable, stages)):
        raise InputError(f"{what} needs a list of stages, such as [adam(1000), lbfgs()].")


def each_stage(stages: Sequence[Any]) -> Iterator[Any]:
    """Yield the stages in order, with each `repeat` replaced by the stages inside it."""
    for stage in stages:
        yield from each_stage(stage.stages) if hasattr(stage, "stages") else [stage]
