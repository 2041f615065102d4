"""Fit logs that other people measured: three pumping tests, which TTim fits too for comparison, and a heated rod."""

import functools
import json
import sys
import tempfile
from pathlib import Path

import jhomog
from benchmarks.peers.processes import python_with, timed
from benchmarks.workspace import Row, Workspace
from jhomog.report.digits import with_band

RATES = {"oude_korendijk": 788, "sioux_flats": 6605.754, "dalem": 761}
_PUMPING = """
domain = {{ r = [0, 150], open = true }}
coefficient = {{ varies_with = [], storage = "unknown" }}
[[experiment]]
data = '{data}'
errors = "{errors}"
wells = [{{ at = [0], rate = {rate} }}]
"""
_LEAK = 'exchange = { h = "1 / resistance", ambient = 0 }\n[parameters]\nresistance = { guess = 100 }\n'
_ROD = """
domain.x = [0, 0.15]
parameters = {{ h = 100, P = 1, alpha = 0.05, tau = 5 }}
coefficient = {{ varies_with = [], storage = "2767.99 * 896" }}
[[experiment]]
data = '{data}'
errors = "{errors}"
sensors = {{ TC1 = [0], TC2 = [0.01], TC3 = [0.02], TC4 = [0.03], TC5 = [0.04], TC6 = [0.05] }}
exchange = {{ h = "4 * h / 0.003175", ambient = 0 }}
boundary.x_min.flux = "P * (1 - exp(-alpha * (t + tau))) / (pi * 0.003175^2 / 4)"
boundary.x_max.flux = 0
"""


def statement(folder: Path, name: str, errors: str) -> str:
    """Return the text of the problem file for a pumping test, or for the aluminium rod."""
    if name == "rod":
        return _ROD.format(data=folder.absolute() / "heated_rod" / "50al1.csv", errors=errors)
    data = folder.absolute() / "pumping_tests" / f"{name}.csv"
    return _PUMPING.format(data=data, errors=errors, rate=RATES[name]) + (_LEAK if name == "dalem" else "")


def _ours(folder: Path, name: str, errors: str) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "problem.toml").write_text(statement(folder, name, errors))
        command: list[str | Path] = [sys.executable, "-m", "jhomog", "fit", "problem.toml", "--out", "fit"]
        seconds, fit = min(timed(command, scratch).seconds for _ in range(2)), jhomog.load(Path(scratch, "fit"))
    bands: dict[str, tuple[float, ...]] = {"A": (fit.coefficient(0.1), *fit.coefficient_band(0.1))}
    bands |= {key: tuple(fit.parameters[key].values()) for key in ("storage", "resistance") if key in fit.parameters}
    found = {key: "{} ({})".format(*with_band(*each)) for key, each in bands.items() if each[1] < each[2]}
    return {"data": name, "fit": errors, **found, "fit, s": fit.summary["seconds"], "command, s": seconds}


def _ttim(space: Workspace, folder: Path, name: str) -> Row:
    python, script = (
        python_with(space, "ttim", ("ttim==0.8.0",)),
        Path(__file__).absolute().parent / "peers/ttim_fit.py",
    )
    data = folder.absolute() / "pumping_tests" / f"{name}.csv"
    with tempfile.TemporaryDirectory() as scratch:
        command: list[str | Path] = [python, script, data, "out.json", str(RATES[name]), str(name == "dalem")]
        seconds = min(timed(command, scratch).seconds for _ in range(2))  # The first run compiles, and fills its cache.
        result = json.loads(Path(scratch, "out.json").read_text())
    found = {key: f"{value:.4g}" for key, value in zip(("A", "storage", "resistance"), result["values"], strict=False)}
    return {"data": name, "fit": "TTim 0.8", **found, "fit, s": result["seconds"], "command, s": seconds}


def run(space: Workspace, folder: Path) -> None:
    rows = []
    for name in (*RATES, "rod"):
        for errors in ("independent", "auto"):
            rows.append(space.cached(["public logs", name, errors], functools.partial(_ours, folder, name, errors)))
        if name in RATES:
            rows.append(space.cached(["ttim", name], functools.partial(_ttim, space, folder, name)))
    space.publish("public_logs", rows)
