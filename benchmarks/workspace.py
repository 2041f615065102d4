"""The output folder, with a cache that lets an interrupted benchmark resume."""

import csv
import hashlib
import json
import os
import platform
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

Row = dict[str, Any]


class Workspace:
    def __init__(self, folder: Path, quick: bool = False) -> None:
        self.folder, self.quick = folder, quick
        (folder / "cache").mkdir(parents=True, exist_ok=True)

    def cached(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Return the result of `compute`, which is stored as JSON under `key` for later runs. Arrays become lists."""
        name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:20]
        path = self.folder / "cache" / f"{name}.json"
        if not path.exists():
            partial = path.with_suffix(f".{os.getpid()}")
            partial.write_text(json.dumps(compute(), default=lambda array: np.asarray(array).tolist()))
            partial.replace(path)
        return json.loads(path.read_text())

    def write_rows(self, name: str, rows: list[Row]) -> None:
        with (self.folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)

    def publish(self, name: str, rows: list[Row]) -> None:
        """Write the rows as CSV, and print them."""
        self.write_rows(name, rows)
        print(f"{markdown(rows)}\n\n{hardware()}")


def markdown(rows: Iterable[Mapping[str, Any]]) -> str:
    rows = list(rows)
    names = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[f"{v:.3g}" if isinstance(v := row.get(name, ""), float) else str(v) for name in names] for row in rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in [names, ["---"] * len(names), *cells])


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{cores} core(s) ({names[0] if names else platform.machine()}), JAX {jax.__version__} on "
        f"{jax.device_count()} {jax.default_backend()} device(s), Python {platform.python_version()}"
    )


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the relative L2 error over equally spaced points, and over the entries of a tensor."""
    assert np.shape(estimate) == np.shape(truth)
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def band_scores(truth: np.ndarray, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Row:
    """Score an estimate of log A and its 95% band, over equally spaced points.

    The "score" is the interval score, which is the band's width plus 40 times the distance by which it misses the
    truth. On average the true 95% interval scores lowest, so a band loses by being either too narrow or too wide.
    """
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "error": np.sqrt(np.mean((estimate - truth) ** 2)),
        "half band": np.sqrt(np.mean((upper - lower) ** 2)) / 2,
        "score": np.mean(upper - lower + 40 * miss),
        "covered": np.mean(miss == 0),
    }


def with_noise(readings: np.ndarray, level: float, draw: int) -> np.ndarray:
    """Add Gaussian noise whose standard deviation is `level` times the readings' root mean square."""
    return readings + level * np.sqrt(np.mean(readings**2)) * np.random.default_rng(draw).normal(size=len(readings))
