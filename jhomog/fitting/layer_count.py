"""A stated number of layers, as zones whose interfaces are parameters."""

import numpy as np

from jhomog.defaults import INTERFACE_SPREAD
from jhomog.problem.problem import Problem, restated, with_setups


def as_zones(problem: Problem, places: np.ndarray) -> Problem:
    """Restate the problem with a zone for each layer. The `places` are the first guesses of the interfaces."""
    domain, name = problem.domain, problem.domain.names[0]
    spread = INTERFACE_SPREAD * domain.widths[0]
    interfaces = {f"interface_{k}": {"guess": at, "spread": spread} for k, at in enumerate(places)}
    zones = [{"name": f"layer_{k}", "where": f"{name} < {edge}"} for k, edge in enumerate(interfaces)]
    parameters = {**(problem.statement["parameters"] or {}), **interfaces}
    zoned = restated(problem, layers=None, zones=[*zones, {"name": f"layer_{len(places)}"}], parameters=parameters)
    zoned.notes = problem.notes
    return with_setups(zoned, problem.setups)
