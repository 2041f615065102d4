"""An array of cells, with what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from jhomog.errors import InputError


@dataclass(frozen=True, eq=False)
class Cells:
    """What `read_cells` returns, and `homogenize` takes.

    Attributes:
        values: With axis 0 along x. A picture in colour has each pixel's colour as the number 0xRRGGBB.
        kind: "values"; "diagonal", with a last axis for A_xx, A_yy and so on; or a picture's "colours", "greys", or
            "negative" greys, of which 0 is white.
        spacing: The cells' size along each axis, where the file states it.
        inactive: The cells that the file has no value for. They insulate.
        stored: The same cells in other numbers that phases may mean, by their name, such as a palette's indices.
        notes: What was assumed or left out.
    """

    values: np.ndarray
    kind: str = "values"
    spacing: tuple[float, ...] | None = None
    inactive: np.ndarray | None = None
    stored: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1] if self.kind == "diagonal" else self.values.shape

    @property
    def is_grey(self) -> bool:
        return self.kind in ("greys", "negative")

    def numbers(self) -> np.ndarray:
        """The values as conductivities."""
        if self.kind == "colours":
            raise InputError(
                f"the image is in colour, so a pixel has no single value. It has {commonest_colours(self.values)}. "
                "Give each colour a conductivity, as in --phases red=1 '#0000ff=10', or save it in grey."
            )
        return self.with_insulators(self.values)

    def with_insulators(self, values: np.ndarray) -> np.ndarray:
        return values if self.inactive is None else np.where(self.inactive.T, 0.0, values.T).T


def commonest_colours(colours: np.ndarray, most: int = 6) -> str:
    found, counts = np.unique(colours, return_counts=True)
    named = [f"#{found[k]:06x}" for k in np.argsort(-counts, kind="stable")[:most]]
    return ", ".join(named) + (f" and {len(found) - most:,} more" if len(found) > most else "")
