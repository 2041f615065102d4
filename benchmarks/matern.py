"""Measure how close a fit comes to the best estimate that the readings allow, on media drawn from Matern processes."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist
from tqdm import tqdm

import jhomog
from benchmarks import oracle
from benchmarks.trials import driven, heated
from benchmarks.workspace import Row, Workspace, band_scores

_MEDIA = {1: 100, 2: 20}
_CELLS = {1: 400, 2: 48}
"""For each dimension, `_MEDIA` is the number of media drawn, and `_CELLS` the lattice's cells along each axis."""
_Z95 = stats.norm.ppf(0.975)


class Process(NamedTuple):
    """A Matern process for log A. Its spectrum is (1 + k^2 length^2 / (2 smoothness))^-(smoothness + d/2)."""

    mean: float
    spread: float
    length: float
    smoothness: float

    def covariance(self, distances: np.ndarray) -> np.ndarray:
        nu, r = self.smoothness, np.maximum(distances / self.length, 1e-9)
        if np.isinf(nu):
            return self.spread**2 * np.exp(-(r**2) / 2)
        scaled = np.sqrt(2 * nu) * r
        return self.spread**2 * 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)

    def root(self, nodes: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor of the covariance at the nodes. The kernel is evaluated once for each distance."""
        distances, index = np.unique(cdist(nodes, nodes).round(12), return_inverse=True)
        return np.linalg.cholesky(self.covariance(distances)[index].reshape(len(nodes), -1) + 1e-9 * np.eye(len(nodes)))


class Medium(NamedTuple):
    """The readings of one medium, with its true log A at the `nodes` and the oracle's mean and standard deviation.

    `told` is the same problem with the true process and the true noise stated.
    """

    problem: jhomog.Problem
    told: jhomog.Problem
    nodes: np.ndarray
    truth: np.ndarray
    estimate: np.ndarray
    deviation: np.ndarray


def medium(dimension: int, draw: int, cells: int | None = None) -> Medium:
    """Draw a medium and its readings. Even draws drive a known flux along each axis, and odd ones have a source."""
    random, lattice = np.random.default_rng([dimension, draw, 7]), oracle.Lattice(dimension, cells or _CELLS[dimension])

    def log_uniform(least: float, most: float) -> float:
        return float(least * (most / least) ** random.uniform())

    smoothness = random.choice([1.5, 2.5, 5.0, np.inf])
    process = Process(random.normal(0, 2), log_uniform(0.15, 0.8), log_uniform(0.1, 0.7), smoothness)
    root = process.root(lattice.nodes)
    truth = process.mean + root @ random.normal(size=len(root))
    count, level = random.choice([20, 40, 80]) * dimension, log_uniform(0.001, 0.03)
    axes: list[int | None] = [None] if draw % 2 else list(range(dimension))
    drives = [oracle.Drive(axis, random.uniform(size=(count, dimension))) for axis in axes]
    exact = [lattice.readings(truth, drive)[0] for drive in drives]
    noise = np.repeat([level * each.std() for each in exact], count)
    readings = np.concatenate(exact) + noise * random.normal(size=len(noise))
    forward = heated(dimension) if draw % 2 else driven(dimension)
    experiments = [
        dataclasses.replace(each, points=drive.sensors, readings=own)
        for each, drive, own in zip(forward.experiments, drives, np.split(readings, len(drives)), strict=True)
    ]
    best = oracle.posterior(lattice, drives, readings, noise, process.mean, root)
    stated = [dataclasses.replace(each, noise=own) for each, own in zip(experiments, noise[::count], strict=True)]
    told = jhomog.Problem(forward.domain.bounds, stated, prior=process._asdict() | {"mean": np.exp(process.mean)})
    return Medium(jhomog.Problem(forward.domain.bounds, experiments), told, lattice.nodes, truth, *best)


def oracle_scores(drawn: Medium) -> Row:
    half = _Z95 * drawn.deviation
    return band_scores(drawn.truth, drawn.estimate, drawn.estimate - half, drawn.estimate + half)


def _measure(dimension: int, draw: int) -> list[Row]:
    drawn = medium(dimension, draw)
    rows = [{"estimator": "oracle", **oracle_scores(drawn)}]
    for name, method in (("auto", "auto"), ("fem", "fem"), ("told", "auto")):
        fit = jhomog.fit(drawn.told if name == "told" else drawn.problem, method=method)
        logs = np.log([fit.coefficient(drawn.nodes), *fit.coefficient_band(drawn.nodes)])
        rows.append({"estimator": name, "engine": fit.method, **band_scores(drawn.truth, *logs)})
    ratios = ("error", "score")
    return [
        {"dimension": dimension, "draw": draw, **row, **{f"{name} ratio": row[name] / rows[0][name] for name in ratios}}
        for row in rows
    ]


def _line(rows: list[Row]) -> Row:
    return {
        "media": f"{len(rows)} in {rows[0]['dimension']}D",
        "estimator": rows[0]["estimator"],
        "by the mesh": sum(row.get("engine") == "fem" for row in rows),
        **{
            f"{name} over the oracle's": f"{stats.gmean([row[f'{name} ratio'] for row in rows]):.2f}"
            for name in ("error", "score")
        },
        "covered": f"{np.mean([row['covered'] for row in rows]):.1%}",
    }


def run(space: Workspace) -> None:
    jobs = [(d, draw) for d, count in _MEDIA.items() for draw in range(count // (5 if space.quick else 1))]
    rows = [
        row for job in tqdm(jobs, "matern") for row in space.cached(["matern", *job], functools.partial(_measure, *job))
    ]
    space.write_rows("matern_fits", rows)
    groups = dict.fromkeys((row["dimension"], row["estimator"]) for row in rows)
    space.publish(
        "matern", [_line([row for row in rows if (row["dimension"], row["estimator"]) == key]) for key in groups]
    )
