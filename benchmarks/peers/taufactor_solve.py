"""Print a porous volume's conductivity along x by TauFactor, on the CPU. Usage: taufactor_solve.py VOLUME.npy."""

import sys

import numpy as np
import taufactor


def main(source: str) -> None:
    solver = taufactor.Solver(np.load(source), device="cpu")
    solver.solve(verbose=False)
    print(float(np.ravel(solver.D_eff)[0]))


if __name__ == "__main__":
    main(*sys.argv[1:])
