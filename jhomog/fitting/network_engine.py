"""Turn trained networks into an estimate: each restart's fields, and the linearized model around the best one."""

from typing import Any

import jax
import numpy as np

from jhomog.defaults import NEGLIGIBLE, SAME_ESTIMATE
from jhomog.diagnostics.fitted import Discretization
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.mesh_check import MeshCheck
from jhomog.geometry.series import Series
from jhomog.pinn.architectures import UserModule
from jhomog.pinn.state import Status, TrainingState
from jhomog.problem.coefficient import LEAST_LINEAR
from jhomog.results.fields import ConstrainedField, SeriesField
from jhomog.results.restart import Restart
from jhomog.runtime.devices import take
from jhomog.training.run import Run
from jhomog.training.setup import TrainingSetup

_SERIES_SIZES = {0: (1,), 1: (33, 129, 1025), 2: (17, 49, 129), 3: (9, 17, 33)}
"""The sizes along each axis that are tried for the Chebyshev series of a user's network, by its number of inputs."""
_SERIES_TOLERANCE = 2e-3
"""The fit warns if a series has a larger error than this, in log A or in variations of the readings."""


def estimate(run: Run) -> Estimate:
    run.report("bands", 1.0)
    robust = run.evidence is not None or bool(run.state.inferred[run.best])
    run = run.weighed(layer=True)
    setup, best, evidence = run.setup, run.best, run.evidence
    assert evidence is not None
    restarts, errors = zip(
        *(restart_of(setup, run.restart(k), float(score)) for k, score in enumerate(run.scores)), strict=True
    )
    parameters = setup.parameters(run.restart(best))
    state = setup.mesh_around(run.restart(best)).solve(np.where(setup.layout.in_layer, 0.0, parameters))
    check, linear = MeshCheck.of(state, evidence.choice.scatter), evidence.choice.model
    discretization = check.of_networks(evidence.sensitivity.grid, restarts[best], linear)
    model = setup.training.model
    settings = {
        "recipe": setup.recipe.name,
        "solution_network": model.solution_network.description,
        "coefficient_network": model.coefficient_network.description,
        "coefficient_form": setup.recipe.coefficient_form,
        "activation": setup.recipe.activation,
        "precision": run.dtype.name,
        "devices": f"{jax.device_count()} x {jax.default_backend()}",
    }
    notes = [
        f"the {role} network is kept as its parameters and a Chebyshev series, which is within {error:.0e} of it. "
        "The module's code is not kept"
        for role, error in errors[best].items()
    ]
    if setup.recipe.terms:
        notes.append(f"training had the extra terms {', '.join(setup.recipe.terms)}, which the bands ignore")
    return Estimate(
        list(restarts),
        best,
        parameters,
        evidence.choice.posterior.mean * setup.layout.in_layer * run.state.inferred[best],
        evidence.choice,
        evidence.sensitivity.grid,
        evidence.sensitivity.response,
        _form_fault(run, parameters, errors[best]) or _solution_fault(run, discretization, evidence.choice.scatter),
        settings,
        tuple(notes),
        robust,
        discretization,
        within_groups=state.within_groups(),
    )


def restart_of(setup: TrainingSetup, state: TrainingState, score: float) -> tuple[Restart, dict[str, float]]:
    """Return one restart as plain data, and the error of the series that replaces each network of the user's."""
    problem, errors = setup.problem, dict[str, float]()

    def network(role: str, params: Any) -> Any:
        function, module = setup.network(role, params, state.constants[role]), setup.training.model.network(role)
        if not isinstance(module, UserModule):
            return function
        with np.errstate(all="ignore"):  # A diverged restart's weights are not finite.
            series, error = Series.of(function, setup.domain_of(role), module.inputs, _SERIES_SIZES[len(module.inputs)])
        errors[role] = max(error, errors.get(role, 0.0))
        return SeriesField(series, np.zeros(module.outputs), params, state.constants[role])

    free_parts = (network("solution", take(state.params["solution"], k)) for k in range(len(problem.setups)))
    solutions = [
        ConstrainedField(setup.lifting(state, k), free_part, problem.setups[k].variation)
        for k, free_part in enumerate(free_parts)
    ]
    components = setup.components(network("coefficient", state.params["coefficient"]))
    status = Status(int(state.status)) if np.isfinite(score) else Status.DIVERGED
    fields = problem.domain, problem.structure, components, tuple(solutions), tuple(s.duration for s in problem.setups)
    return Restart(status.name.lower(), score, state.history.losses, *fields), errors


def _form_fault(run: Run, parameters: np.ndarray, errors: dict[str, float]) -> str:
    """Say how the stored fields differ from those that were trained, or return "" if they do not."""
    layout = run.setup.layout
    least = layout.components(parameters).min() - layout.log_scale
    if run.setup.training.model.linear and least < np.log(1.01 * LEAST_LINEAR):
        return "the network for A falls to zero or below, and A is held just above zero there"
    for role, error in errors.items():
        if error > _SERIES_TOLERANCE:
            return f"the {role} network has kinks or ripples, which the fit's series for it misses by {error:.1%}"
    return ""


def _solution_fault(run: Run, errors: list[Discretization], noise: np.ndarray) -> str:
    """Say how far u0 misses a finite-element solve with the networks' own A, or return "" if it is close."""
    for setup, own, level in zip(run.setup.problem.setups, errors, noise, strict=True):
        if excess := own.beyond(SAME_ESTIMATE * level * setup.variation, NEGLIGIBLE):
            return f"u0 misses the solution for the learned A by {excess}"
    return ""
