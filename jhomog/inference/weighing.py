"""One round of inference: the sizes of every hypothesis by their evidence, and the outliers under the leading one."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jhomog import defaults
from jhomog.inference.choice import Choice, Memory
from jhomog.inference.drift import drift, logs_of
from jhomog.inference.drift_estimate import drift_size
from jhomog.inference.evidence import Peak, Point
from jhomog.inference.hypotheses import GRAINS, Hypotheses
from jhomog.inference.linearization import Linearization
from jhomog.inference.outliers import outlier_variances
from jhomog.inference.prior import Prior
from jhomog.numerics.arrays import Array, namespace, rms
from jhomog.numerics.control import branch, following_peak, loop_while, scan, with_row
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.stated_prior import StatedPrior


def weigh(model: Linearization, prior: Prior, memory: Memory, layer: bool = True) -> Choice:
    """Maximize the evidence of each hypothesis around one linearization.

    Args:
        memory: Where the last round ended, or `Memory.first`.
        layer: Whether the fit may shift the boundary values.
    """
    xp, layout = namespace(model.rows), model.layout
    misfits = xp.sqrt(model.means((model.residual * (memory.outliers == 0) * layout.group_weights) ** 2))
    floor = xp.maximum(defaults.NOISE_FLOOR, defaults.CAUTION * xp.minimum(misfits.min(), memory.floor))
    memory, noise = memory._replace(floor=floor), xp.maximum(rms(misfits), floor) / 3

    def under_drift(memory: Memory, size: float) -> Choice:
        return _with_outliers(Hypotheses(model, prior, floor, size, layer), memory, noise)

    if not logs_of(layout):
        return under_drift(memory, 0.0)
    choice = under_drift(memory, memory.drift or rms(misfits))  # Start large, or A would absorb the drift.
    for _ in range(defaults.PASSES):
        if abs((size := drift_size(choice)) - choice.drift) < defaults.SAME_DRIFT * size:
            break
        choice = under_drift(choice.memory, size)
    return choice


def _with_outliers(hypotheses: Hypotheses, memory: Memory, noise: Array) -> Choice:
    """Maximize over the sizes and judge the outliers in turn, for as long as new outliers raise the evidence."""
    xp, latest = hypotheses.evidence.xp, list[Choice]()
    if memory.peaks.logs.shape != hypotheses.present.shape:
        memory = memory._replace(peaks=hypotheses.untried)

    def one_pass(carry: tuple[Memory, Array, Array]) -> tuple[Memory, Array, Array]:
        best, outliers, count = carry
        start = best._replace(outliers=outliers)
        trial = Choice(hypotheses, start._replace(peaks=_climbed(hypotheses, start, noise)))

        def accepted() -> tuple[Memory, Array, Array]:
            latest[:] = [trial]
            is_linear = rms((trial.mode - trial.model.at)[: trial.model.layout.field_size]) < defaults.LINEAR_RANGE
            judged = branch(is_linear, lambda: _judged(trial), lambda: outliers)
            is_same = xp.all((judged > 0) == (outliers > 0))
            return trial.given._replace(leader=trial.leader), judged, xp.where(is_same, -1, count + 1)

        is_better = (count == 0) | (trial.log_evidence > Choice(hypotheses, best).log_evidence)
        return branch(is_better, accepted, lambda: (best, outliers, -1))

    first = memory, memory.outliers, 0
    memory = loop_while(xp, lambda carry: (carry[2] >= 0) & (carry[2] <= defaults.PASSES), one_pass, first)[0]
    return latest[0] if xp is np else Choice(hypotheses, memory)  # The host keeps what it has computed.


def _climbed(hypotheses: Hypotheses, memory: Memory, noise: Array) -> Peak:
    """The peak of each hypothesis. The last leader goes first, so that the search for hopeless ones can end early.

    Either a feature of A or the grains can explain a lens, so the evidence of grains can have two maxima. If plain
    noise finds shorter features than the grains do, the grains get a second search, which starts from those features.
    """
    evidence, xp = hypotheses.evidence, hypotheses.evidence.xp
    present, log_odds, outliers = map(xp.asarray, (hypotheses.present, hypotheses.log_odds, memory.outliers))
    names, possible = np.array(evidence.names, str), hypotheses.possible
    order = xp.asarray(possible)[xp.argsort(possible != memory.leader, stable=True)]

    def first_start(peaks: Peak, k: Array) -> tuple[Array, Array]:
        """Start from the last round's sizes, or else from the noise of the hypothesis that was searched first."""
        noises = xp.where(names == "noise", xp.log(noise), evidence.centre)
        noises = xp.where(k == order[0], noises, peaks.logs[order[0]])
        fresh = xp.where(np.char.startswith(names, "noise"), noises, evidence.centre)
        fresh -= (names == "noise") * (present[k] @ ((names == "proportional") * evidence.centre))
        return xp.where(xp.isfinite(memory.peaks.value[k]), memory.peaks.logs[k], fresh), True

    def second_start(peaks: Peak) -> tuple[Array, Array]:
        length = xp.log(hypotheses.prior.process_at(evidence.sizes(peaks.logs[0], present[0])).feature_size)
        is_shorter = (names == "length") & (length + np.log(defaults.OTHER_LENGTH) < peaks.logs[GRAINS])
        return xp.where(names == "length", length, peaks.logs[0]), is_shorter.any()

    def climb(peaks: Peak, k: Array, is_second: Array) -> tuple[Peak, float]:
        start, is_wanted = branch(is_second, lambda: second_start(peaks), lambda: first_start(peaks, k))

        def climbed() -> Peak:
            rival = xp.max(peaks.mass + log_odds) - log_odds[k]
            peak = evidence.maximum(start, present[k], hypotheses.padded(outliers), rival)
            is_new = peak.value > peaks.value[k] + defaults.SAME_MAXIMUM
            return branch(is_new, lambda: _with_peak(peaks, k, peak), lambda: peaks)

        return branch(is_wanted, climbed, lambda: peaks), 0.0

    turns = xp.append(order, GRAINS) if GRAINS in possible else order
    return scan(xp, climb, hypotheses.untried, turns, np.arange(len(turns)) == len(order))[0]


def _with_peak(peaks: Peak, k: Array, peak: Peak) -> Peak:
    return Peak(*(with_row(old, k, new) for old, new in zip(peaks, peak, strict=True)))


def _judged(choice: Choice) -> Array:
    """The outliers' variances. Each sensor group is judged anew, under the leading hypothesis."""
    hypotheses, layout, outliers = choice.hypotheses, choice.model.layout, choice.given.outliers
    point = choice.peak
    if hypotheses.evidence.xp is not np or outliers.any():
        point = hypotheses.point(choice.leader, point.logs, 0 * outliers)
    fast = sum(each.variances({}) for each in drift(layout, choice.drift) if each.modes is None)
    noise = point.gaussian.variances - hypotheses.padded(choice.corrector_variances + fast)
    found = outlier_variances(point, hypotheses.padded(~layout.independent, False), hypotheses.known, noise)
    return found[: len(outliers)]


def sharpened(choice: Choice) -> Choice:
    """The same choice with its peaks found closely, so that it is a smooth function of the readings.

    The usual search stops within a fraction of a standard deviation. That does not matter to the estimate, but the
    place where it stops jumps as the readings change, which would spoil a derivative.
    """
    hypotheses, outliers = choice.hypotheses, choice.hypotheses.padded(choice.given.outliers)

    def climbed(k: Array, present: Array) -> Peak:
        return hypotheses.evidence.maximum(choice.peaks.logs[k], present, outliers, -np.inf, defaults.LEAST_SHARP_GAIN)

    return _each_probable(choice, climbed)


def differentiable(model: Linearization, prior: Prior, found: Memory, layer: bool) -> Choice:
    """A choice that was `found` before, as a traced function of the linearized model with a gradient.

    A search has no derivative. But the slope of the evidence is zero at a peak, so a Newton step from there moves the
    sizes as the peak itself would move (the implicit function theorem). The set of outliers stays as it is.
    """
    hypotheses = Hypotheses(model, prior, found.floor, 0.0, layer)
    evidence, outliers = hypotheses.evidence, hypotheses.padded(found.outliers)

    def followed(k: Array, present: Array) -> Peak:
        logs = following_peak(lambda logs: Point(evidence, logs, present, outliers).value, found.peaks.logs[k])
        return Point(evidence, logs, present, outliers).peak()

    return _each_probable(Choice(hypotheses, found), followed)


def _each_probable(choice: Choice, find: Callable[[Array, Array], Peak]) -> Choice:
    """Replace the peak of each hypothesis that counts in the average by what `find(index, present)` gives."""
    hypotheses, counts = choice.hypotheses, choice.chances > defaults.LEAST_CHANCE

    def replaced(peaks: Peak, k: Array, present: Array) -> tuple[Peak, float]:
        return branch(counts[k], lambda: _with_peak(peaks, k, find(k, present)), lambda: peaks), 0.0

    possible = hypotheses.possible, hypotheses.present[hypotheses.possible]
    peaks = scan(hypotheses.evidence.xp, replaced, choice.peaks, *possible)[0]
    return Choice(hypotheses, choice.given._replace(peaks=peaks))


def contradicts_stated_prior(choice: Choice) -> bool:
    """Whether the readings are far more probable without the stated prior. One that is only too wide does no harm."""
    layout = choice.model.layout
    if not any(layout.problem.prior):
        return False
    plain = choice.hypotheses.point(0, choice.peaks.logs[0], choice.given.outliers)
    if plain.weights @ plain.weights <= plain.gaussian.shares[0].sum():  # The modes are no larger than is expected.
        return False
    problem = copy.copy(layout.problem)
    problem.prior = StatedPrior()
    free = ParameterLayout(problem, layout.grid, layout.guess)
    other = weigh(replace(choice.model, layout=free), Prior(free), Memory.first(free)._replace(floor=0.0))
    return bool(other.log_evidence > choice.log_evidence + defaults.PRIOR_CONFLICT)
