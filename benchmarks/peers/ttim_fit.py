"""Fit a pumping test with TTim. Usage: ttim_fit.py DATA.csv OUT.json RATE LEAKY."""

import contextlib
import io
import json
import sys
import time
from pathlib import Path

import numpy as np
import ttim


def main(source: str, target: str, rate: str, leaky: str) -> None:
    r, t, drawdown = np.loadtxt(source, delimiter=",", skiprows=1, usecols=(1, 2, 3)).T
    started, has_leak = time.perf_counter(), leaky == "True"
    layers = {"z": [1, 0, -1], "c": [100], "topboundary": "semi"} if has_leak else {"z": [0, -1]}
    model = ttim.ModelMaq(kaq=1000, Saq=1e-3, tmin=t.min() / 2, tmax=2 * t.max(), **layers)
    ttim.Well(model, xw=0, yw=0, rw=0.01, tsandQ=[(0, float(rate))], layers=0)
    with contextlib.redirect_stdout(io.StringIO()):
        model.solve()
        calibration = ttim.Calibrate(model)
        for name, guess in [("kaq", 1000), ("Saq", 1e-3), ("c", 100)][: 2 + has_leak]:
            calibration.set_parameter(name=name, layers=0, initial=guess, pmin=0)
        for place in np.unique(r):
            calibration.series(name=str(place), x=place, y=0, layer=0, t=t[r == place], h=-drawdown[r == place])
        calibration.fit()
    values = [float(each) for each in calibration.parameters["optimal"]]
    Path(target).write_text(json.dumps({"values": values, "seconds": time.perf_counter() - started}))


if __name__ == "__main__":
    main(*sys.argv[1:])
