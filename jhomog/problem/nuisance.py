"""The numbers that are estimated beside A: unknown boundary values, offsets, and the boundary layer.

The first-order corrector of a fine-scale solution does not vanish on a value face. That shifts the readings by an
A-harmonic function of size O(eps), whose boundary values are taken to be quadratic on each face.
"""

from dataclasses import dataclass

import numpy as np

from jhomog.geometry.box import Face
from jhomog.numerics.arrays import Array, namespace, tensor_points
from jhomog.numerics.grid import lagrange, row_products
from jhomog.problem.boundary import value_conditions
from jhomog.problem.setup import ExperimentSetup

_NODES = np.array([-1.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The nuisance parameters of one experiment, each in units of the readings' variation.

    Their order is: the unknown boundary values, the sensors' own offsets, the experiment's offset, and the boundary
    layer. `offsets` (sensor group, parameter) is what a unit of each offset adds to each sensor group. Its columns for
    the other parameters are zero.
    """

    values: list[str]
    own_offsets: list[str]
    has_offset: bool
    layer_nodes: np.ndarray
    centre: float
    """The value that an unknown face has when its parameter is zero."""
    variation: float
    offsets: np.ndarray

    @classmethod
    def of(cls, setup: ExperimentSetup) -> "Nuisance":
        nodes = tensor_points([_NODES] * setup.domain.dimension)
        on_value_face = np.zeros(len(nodes), dtype=bool)
        for condition in value_conditions(setup.faces):
            if not (condition.unknown or setup.independent or setup.is_transient or setup.domain.open_faces):
                on_value_face |= condition.side.distance(nodes) == 0 if isinstance(condition.face, Face) else True
        has_offset = setup.offset is None or setup.floating
        values, layer, own = setup.unknown_values, np.flatnonzero(on_value_face), list[str]()
        offsets = np.ones((len(setup.groups), 1))
        if sensors := setup.sensors:
            own = [f"{name}.offset" for name in np.array(sensors.names)[sensors.has_own_offset]]
            offsets = setup.sensor_shares @ sensors.by_offsets
        offsets = np.pad(offsets[:, : len(own) + has_offset], [(0, 0), (len(values), len(layer))])
        return cls(values, own, has_offset, layer, setup.level, setup.variation, offsets)

    @property
    def free(self) -> int:
        """The number of parameters before those of the boundary layer. Nothing is assumed about their size."""
        return len(self.values) + len(self.own_offsets) + self.has_offset

    @property
    def size(self) -> int:
        return self.free + len(self.layer_nodes)

    @property
    def in_layer(self) -> np.ndarray:
        return np.arange(self.size) >= self.free

    @property
    def is_offset(self) -> np.ndarray:
        return (np.arange(self.size) == self.free - 1) & self.has_offset

    def boundary_values(self, parameters: np.ndarray) -> dict[str, float]:
        return {name: float(self.centre + self.variation * parameters[k]) for k, name in enumerate(self.values)}

    def without_offsets(self, values: np.ndarray) -> np.ndarray:
        """Subtract from the sensor groups' values the part that the unknown offsets could explain."""
        return values - self.offsets @ np.linalg.lstsq(self.offsets, values)[0] if self.size else values

    def sensor_offsets(self, setup: ExperimentSetup) -> tuple[np.ndarray, np.ndarray]:
        """Return (fixed, rows), such that the named sensors' offsets are `fixed + rows @ parameters` in their units.

        An offset here is all that a sensor reads on top of its functional of u0.
        """
        sensors = setup.sensors
        assert sensors is not None
        rows = np.zeros((len(sensors.each), self.size))
        rows[:, len(self.values) : self.free] = sensors.by_offsets[:, : self.free - len(self.values)]
        rows = rows * sensors.scales[:, None] - setup.has_free_level * np.outer(sensors.gains, self.is_offset)
        return sensors.shifts - sensors.gains * setup.level, self.variation * rows

    def offset(self, parameters: np.ndarray) -> float:
        return float(self.variation * parameters[: self.size][self.is_offset].sum())


def layer_shapes(unit_points: Array) -> Array:
    """The 3^d quadratic nodal functions of [-1, 1]^d at points (n, d); `layer_nodes` picks among them."""
    xp = namespace(unit_points)
    nodes = xp.broadcast_to(xp.asarray(_NODES), (len(unit_points), 3))
    return row_products([lagrange(nodes, unit_points[:, axis]) for axis in range(unit_points.shape[1])])
