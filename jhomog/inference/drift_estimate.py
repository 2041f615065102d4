"""The size of the logs' drift. It is the one size that comes from the residuals' moments, and not from the evidence."""

import numpy as np
from scipy import sparse

from jhomog.defaults import LEAST_DRIFT, NOISE_FLOOR
from jhomog.inference.choice import Choice
from jhomog.inference.drift import Log, logs_of
from jhomog.numerics.arrays import positive


def drift_size(choice: Choice) -> float:
    """Estimate the size of the drift anew, from the residuals that a choice leaves."""
    model, layout, errors = choice.model, choice.model.layout, choice.errors
    logs, residuals = logs_of(layout), model.residual_at(choice.mode)
    logged = np.array([each.is_transient and not each.independent for each in layout.problem.setups])

    # The noise is estimated from the differences between successive sensor groups of a log.
    squares, counted = np.zeros(len(residuals)), np.zeros(len(residuals))
    for rows, *_ in logs:
        shares, is_kept = layout.own_variances[rows], errors.outliers[rows] == 0
        counted[rows][1:] = is_kept[1:] & is_kept[:-1]
        squares[rows][1:] = np.diff(residuals[rows]) ** 2 / (shares[1:] + shares[:-1])
    share = model.means(counted)
    noise = np.where(share > 0, np.sqrt(model.means(squares * counted) / positive(share)), choice.scatter)
    noise = np.maximum(noise * layout.estimated, np.maximum(layout.known_noise, NOISE_FLOOR))
    variances = layout.known_variances + model.each(noise**2 - layout.known_noise**2) * layout.own_variances

    design = np.hstack([model.rows[:, :-1] @ choice.seen_root, choice.tau * model.grain_modes])
    design = design if model.left_out is None else np.hstack([design, model.left_out.T])
    _, strengths, directions = np.linalg.svd(errors.whitened(design)[model.each(logged)], False)
    columns, drift = np.column_stack([design @ directions[strengths > 1].T, residuals]), choice.drift
    slow = sparse.csr_array(sparse.block_diag([log.slow for log in logs]))  # The fast part passes for noise.
    for _ in range(2):
        drift = _size(logs, slow, columns, variances + errors.outliers, drift)
    of_readings = noise / np.sqrt([np.median(each.groups.own) for each in layout.problem.setups])
    return max(drift, LEAST_DRIFT * of_readings[logged].min())


def _size(logs: list[Log], slow: sparse.csr_array, columns: np.ndarray, variances: np.ndarray, present: float) -> float:
    """Return the size of drift that would leave as much slow variation in the residuals as they have.

    Args:
        slow: The slow part of all the logs' kernels.
        columns: The directions that the fit absorbs, and last the residuals, with a row for each sensor group.
        variances: The variance of each group's independent error.
        present: The last estimate, which sets the groups' weights.
    """
    rows = np.r_[tuple(log.rows for log in logs)]
    weights = (variances[rows] + present**2 * np.concatenate([np.diag(log.slow) + log.fast for log in logs])) ** -0.5
    kernel, columns = slow * weights[:, None] * weights[None, :], columns[rows] * weights[:, None]
    basis = np.linalg.qr(columns[:, :-1])[0]
    residuals, across = columns[:, -1] - basis @ (basis.T @ columns[:, -1]), kernel @ basis
    across -= basis @ (basis.T @ across) / 2
    left = kernel.toarray() - basis @ across.T - across @ basis.T  # What the fit leaves of the kernel.
    power = np.sum(left**2)
    if power < 1e-12 * np.sum(kernel.data**2):
        return present
    excess = residuals @ left @ residuals - np.diag(left) @ (variances[rows] * weights**2)
    # An estimate from few logs is often too low, as for Student's t.
    return float(np.sqrt(max(excess, 0) / power * (1 + 2 / len(logs))))
