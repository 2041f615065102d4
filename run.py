"""Run jhomog or its tests from this folder with nothing installed but Python 3.11 or newer.

    python run.py fit examples/heated_wall/problem.toml --out out/wall
    python run.py test

The first run makes the environment .venv and installs the project in it.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
FOLDER = ROOT / ".venv"


def environment(extras: str) -> str:
    """The environment's Python, once it has what today's pyproject.toml asks for."""
    python = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:12]
    stamp = FOLDER / f"ready-{digest}{extras}"
    if not (python.exists() and any(path.name.startswith(stamp.name) for path in FOLDER.iterdir())):
        print("Setting up .venv, which takes a minute or two.", file=sys.stderr)
        if not python.exists():
            venv.create(FOLDER, with_pip=True)
        install = [str(python), "-m", "pip", "install", "--quiet", "--editable", f".{extras}"]
        if subprocess.call(install, cwd=ROOT, stdout=sys.stderr):
            sys.exit("The installation failed; pip's reason is above.")
        stamp.touch()
    return str(python)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jhomog needs Python 3.11 or newer.")
    if arguments[:1] == ["test"]:
        return subprocess.call([environment("[test]"), "-m", "pytest", "-n", "2", *arguments[1:]], cwd=ROOT)
    return subprocess.call([environment(""), "-m", "jhomog", *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
