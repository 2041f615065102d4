"""The example folders that come with the package. Each holds a problem file and its tables."""

import os
import shutil
from pathlib import Path

from jhomog.errors import InputError, located, one_of

_IN_WHEEL = Path(__file__).with_name("data")
HOME = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2] / "examples"
"""A wheel carries the folders inside the package. In a clone they lie beside it."""


def descriptions() -> dict[str, str]:
    """Return the name of each example folder, with one line that says what it shows.

    Examples:
        >>> import jhomog
        >>> jhomog.examples.descriptions()["ergodic"]
        "The paper's example 4.4: one realization of a random medium."
    """
    return {
        path.parent.name: path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        for path in sorted(HOME.glob("*/problem.toml"))
    }


def copy(name: str, folder: str | os.PathLike[str] | None = None) -> Path:
    """Copy an example's problem file and tables into a folder, as `jhomog example NAME DIR` does.

    No file is overwritten. One that is there already and has the example's own content is left as it is.

    Args:
        name: One of the names that `descriptions` gives.
        folder: Where the files go. It is made if need be. The default is `name` in the current folder.

    Returns:
        The path of the copied problem file.

    Raises:
        InputError: If the folder has a different file under one of the example's names. Nothing is copied then.

    Examples:
        >>> import tempfile, jhomog
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jhomog.read_problem(jhomog.examples.copy("heated_wall", folder))
        Problem(x in [0, 0.2]; scalar coefficient; readings [41])
    """
    source, target = HOME / one_of("example", name, descriptions()), Path(name if folder is None else folder)
    copies = {path: target / path.name for path in sorted(source.iterdir()) if path.suffix in (".toml", ".csv")}
    with located(target):
        if blocking := [path for path in (target, *target.parents) if os.path.lexists(path) and not path.is_dir()]:
            raise InputError(f"{blocking[0].name} is a file. Choose another folder.")
        for original, path in copies.items():
            if os.path.lexists(path) and not (path.is_file() and path.read_bytes() == original.read_bytes()):
                raise InputError(
                    f"it already has a different {path.name}, so nothing was copied. Choose another folder."
                )
    target.mkdir(parents=True, exist_ok=True)
    for original, path in copies.items():
        if not path.exists():
            shutil.copyfile(original, path)  # The copy must be writable, even if the installed package is not.
    return target / "problem.toml"
