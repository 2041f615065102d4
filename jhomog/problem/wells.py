"""Wells, which are sources at points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.numerics.arrays import real_array
from jhomog.problem.functions import Function, number_of
from jhomog.problem.unknowns import Scope


def parse_wells(wells: Sequence[Mapping[str, Any]], scope: Scope) -> tuple[np.ndarray, tuple[Function, ...]]:
    """Return the wells' positions and rates. Wells with a rate of 0 are left out."""
    domain, places, rates = scope.domain, [], []
    for index, well in enumerate(wells):
        if not isinstance(well, Mapping) or len({one_of("key", key, ("at", "rate")) for key in well}) != 2:
            raise InputError("each well needs `at` and `rate`, as in { at = [3.0, 4.5], rate = 0.006 }.")
        place = np.atleast_1d(real_array("a well's coordinates", well["at"]))
        if place.shape != (domain.dimension,):
            raise InputError(f"a well is at {place.tolist()}. Give {domain.dimension} coordinate(s).")
        places.append(place)
        rates.append(scope.number(well["rate"], f"well_{index}.rate", "rate"))
    active = [k for k, rate in enumerate(rates) if number_of(rate) or rate.parameters]
    return domain.rows(np.reshape(places, (-1, domain.dimension)), "well")[0][active], tuple(rates[k] for k in active)
