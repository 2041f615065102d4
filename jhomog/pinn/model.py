"""The two networks as the fields of the equation, in scaled units.

Coordinates run over [-1, 1]. The solution u is measured from its typical level, in units of the readings' variation,
and A is in units of the first guess. Only a problem's structure is compiled in, and its numbers are passed as arrays,
so that one compiled program serves many problems.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jhomog.numerics.arrays import Array
from jhomog.pinn.architectures import Constant, Perceptron, Separable, UserModule
from jhomog.pinn.loss import imbalance
from jhomog.pinn.residual import PointFunction
from jhomog.pinn.sites import Site
from jhomog.problem.coefficient import CoefficientForm, linear_components


@dataclass(frozen=True)
class Model:
    """The part of a fit that JAX treats as static.

    A is exp(N), or 1 + N if `linear` is set. `user_terms` says whether the equation has terms in the user's own code.
    """

    structure: CoefficientForm
    coefficient_network: Perceptron | Constant | UserModule
    solution_network: Perceptron | Separable | UserModule
    linear: bool
    user_terms: bool = False

    @property
    def is_own(self) -> bool:
        """Whether the model runs none of the user's code, so that a stored trace can be found by the model's name."""
        networks = self.coefficient_network, self.solution_network
        return not (self.user_terms or any(isinstance(each, UserModule) for each in networks))

    def network(self, role: str) -> Perceptron | Separable | Constant | UserModule:
        return self.coefficient_network if role == "coefficient" else self.solution_network

    def components(self, params: Any, constants: dict[str, Any]) -> PointFunction:
        """The unconstrained components of A, for the coefficient network's parameters."""

        def function(x: jax.Array) -> jax.Array:
            outputs = self.coefficient_network.apply(params, constants["coefficient"], x)
            return linear_components(outputs) if self.linear else outputs

        return function

    def coefficient(self, params: Any, constants: dict[str, Any], stretch: Array) -> PointFunction:
        """Return A in the scaled equation. A linear A is not clipped, so it can recover from turning negative."""
        if self.linear:
            return lambda x: (1 + self.coefficient_network.apply(params, constants["coefficient"], x)) * stretch**2
        return self.from_components(self.components(params, constants), stretch)

    def free_part(self, params: Any, constants: dict[str, Any]) -> PointFunction:
        """N in u = g + l N, for one experiment's parameters."""
        return lambda x: self.solution_network.apply(params, constants["solution"], x)[0]

    def relative_imbalance(
        self, components: PointFunction, free_part: PointFunction, source: Array, site: Site, stretch: Array
    ) -> jax.Array:
        """Return the residual divided by the local size of A, so that shrinking A cannot hide an error in u."""
        size = jnp.mean(components(site.point)[: self.structure.diagonals])
        return imbalance(self.from_components(components, stretch), free_part, source, site) * jnp.exp(-size)

    def from_components(self, components: PointFunction, stretch: Array) -> PointFunction:
        """Return A in the scaled equation. `stretch` has the factors on the derivatives from scaling each axis."""
        if self.structure.kind == "full":
            return lambda x: self.structure.tensor(components(x)).astype(x.dtype) * jnp.outer(stretch, stretch)
        return lambda x: jnp.exp(components(x)) * stretch**2
