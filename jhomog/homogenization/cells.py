"""An array of cells, with what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from jhomog.errors import InputError


@dataclass(frozen=True, eq=False)
class Cells:
    """An image or a grid of cells, with what its file says about it.

    `read_cells` returns it, and `homogenize` takes it. Call `numbers` to get a plain array of conductivities.

    Attributes:
        values: The value of each cell, with axis 0 along x. A picture in colour has each pixel's colour as the number
            0xRRGGBB.
        kind: What the values mean. It is "values" for one number in each cell, and "diagonal" if a last axis holds
            A_xx, A_yy and so on. For a picture it is "colours", "greys", or "negative" for greys of which 0 is white.
        spacing: The size of a cell along each axis, or None if the file does not state it.
        inactive: A mask of the cells for which the file has no value, or None. These cells insulate.
        stored: Other numbers that the file holds for the same cells, such as a palette's indices, by name. The `phases`
            of `homogenize` may refer to these in place of `values`.
        notes: What was assumed or left out when the file was read.

    Examples:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> import jhomog
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "cells.npy"
        ...     np.save(path, [[1.0, 1.0, 1.0], [3.0, 3.0, 3.0]])
        ...     cells = jhomog.read_cells(path)
        >>> cells.shape, cells.kind
        ((2, 3), 'values')
        >>> cells.numbers().tolist()
        [[1.0, 1.0, 1.0], [3.0, 3.0, 3.0]]
    """

    values: np.ndarray
    kind: str = "values"
    spacing: tuple[float, ...] | None = None
    inactive: np.ndarray | None = None
    stored: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return self.values.shape[:-1] if self.kind == "diagonal" else self.values.shape

    @property
    def is_grey(self) -> bool:
        return self.kind in ("greys", "negative")

    def numbers(self) -> np.ndarray:
        """Return the values as a plain array of conductivities.

        Returns:
            An array in the shape of `values`, with 0 in the inactive cells.

        Raises:
            InputError: If the cells are a picture in colour, whose pixels have no single value.
        """
        if self.kind == "colours":
            raise InputError(
                f"the image is in colour, so a pixel has no single value. It has {commonest_colours(self.values)}. "
                "Give each colour a conductivity, as in --phases red=1 '#0000ff=10', or save it in grey."
            )
        return self.with_insulators(self.values)

    def with_insulators(self, values: np.ndarray) -> np.ndarray:
        """Return `values` with 0 in the inactive cells."""
        return values if self.inactive is None else np.where(self.inactive.T, 0.0, values.T).T


def commonest_colours(colours: np.ndarray, most: int = 6) -> str:
    """List the most frequent colours as #rrggbb, for a message."""
    found, counts = np.unique(colours, return_counts=True)
    named = [f"#{found[k]:06x}" for k in np.argsort(-counts, kind="stable")[:most]]
    return ", ".join(named) + (f" and {len(found) - most:,} more" if len(found) > most else "")
