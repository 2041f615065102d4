"""Reproduce the paper's examples, and write one page with its figures beside ours."""

import time

import numpy as np

from benchmarks import figures, studies
from benchmarks.media import Example
from benchmarks.workspace import Row, Workspace, hardware, markdown

_METHOD = """\
Errors are relative L2 errors on 2,001 points in 1D and 129 x 129 in 2D. Each is the median over the draws of the noise,
with the quartiles in brackets. Noise level p is Gaussian noise of p times the root mean square of the readings, and
draw s is `numpy.random.default_rng(s)`. Readings and references come from jhomog's own solvers.

Our restart is chosen by its objective, without the truth. The paper reports its best restart, so "best restart" gives
ours chosen by the truth too; no user can have that figure. "Mesh" is the mesh engine on the same readings. "Agree" is
the least share, over the draws, of the domain where the two engines differ by less than either's 95% half-band. An
order of magnitude such as O(1e-3) is read as "under 1e-2".

Noise-free errors do not fall steadily with eps or with the readings. They depend on how the sensors alias the grains,
and on whether the fit can subtract the resulting ripple or must take it for random grains.
"""


def _spread(rows: list[Row], name: str) -> str:
    low, middle, high = np.percentile([row[name] for row in rows], [25, 50, 75])
    return f"{middle:.1e} [{low:.1e}, {high:.1e}]" if len(rows) > 1 else f"{middle:.1e}"


def _section(example: Example, rows: list[Row], pictures: list[str]) -> str:
    table, verdicts = [], []
    main = studies.select(rows, power=example.powers[-1], count=example.counts[-1])
    for noise in studies.NOISE_LEVELS:
        chosen = studies.select(main, noise=noise)
        medians = {
            name: float(np.median([row[name] for row in chosen])) for name in ("A", "u", "A_best_restart", "A_fem")
        }
        stated = {name: example.stated.get((name, noise), ("", np.nan)) for name in "Au"}
        table.append(
            {
                "noise": f"{noise:.0%}",
                "draws": len(chosen),
                "A*": _spread(chosen, "A"),
                "A*, paper": stated["A"][0],
                "A*, best restart": f"{medians['A_best_restart']:.1e}",
                "A*, mesh": f"{medians['A_fem']:.1e}",
                "agree": f"{min(row['engines_agree'] for row in chosen):.0%}",
                "u0": _spread(chosen, "u"),
                "u0, paper": stated["u"][0],
            }
        )
        verdicts += [
            (medians[name] <= bound, f"{'A*' if name == 'A' else 'u0'} at {noise:.0%}")
            for name, (words, bound) in stated.items()
            if words
        ]
    met, missed = (", ".join(text for good, text in verdicts if good == wanted) for wanted in (True, False))
    seconds = np.median([row["seconds_fem"] for row in main])
    return "\n\n".join(
        [
            f"## {example.section} `{example.name}`",
            f"eps = 1/{2 ** example.powers[-1]}, {example.counts[-1] ** len(example.domain)} readings. "
            f"A fit on the mesh takes {seconds:.2g} s.",
            markdown(table),
            f"We meet or beat the paper on: {met or 'nothing'}." + f" **We do not on: {missed}.**" * bool(missed),
            *(f"![{name.removesuffix('.png').replace('_', ' ')}]({name})" for name in pictures),
        ]
    )


def run(space: Workspace, examples: list[Example], recipe: str, command: str) -> None:
    started, sections = time.perf_counter(), []
    for example in examples:
        rows = studies.run(space, example, recipe)
        sections.append(_section(example, rows, figures.draw(space, example, rows)))
    mesh = "1/2048" if space.quick else "1/8000"
    head = (
        f"# The paper's examples\n\nWritten by `{command}` on {hardware()}. The recipe is `{recipe}`, and the "
        f"fine-scale meshes have h = 1e-5 in 1D and {mesh} in 2D.\n\n{_METHOD}"
    )
    (space.folder / "README.md").write_text("\n".join([head, "\n\n".join(sections), ""]), encoding="utf-8")
    print(f"Wrote {space.folder / 'README.md'} in {(time.perf_counter() - started) / 60:.1f} minutes.")
