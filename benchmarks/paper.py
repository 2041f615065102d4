"""Reproduce the paper's examples, and write one page with its figures beside ours."""

import time

import numpy as np

from benchmarks import figures, studies
from benchmarks.media import Example
from benchmarks.workspace import Row, Workspace, hardware, markdown

_METHOD = """\
The errors are relative L2 errors, on 2,001 points in 1D and on 129 × 129 in 2D. Each is the median over the draws of
the noise, with the quartiles in brackets. A noise level of 5% means Gaussian noise whose standard deviation is 5% of
the root mean square of the readings. Draw s uses `numpy.random.default_rng(s)`. The readings and the reference
solutions come from jhomog's own solvers.

| Column | Meaning |
| --- | --- |
| A\\*, u0 | These are the errors of the networks' fit. Its restart is chosen by the objective, without the truth. |
| Paper | This is what the paper states. We read an order of magnitude such as O(1e-3) as "under 1e-2". |
| Best restart | The paper reports its best restart, so this is ours chosen by the truth, which no user knows. |
| Mesh | This is the error of the mesh engine on the same readings. |
| Agree | The engines differ by less than half a band over this share of the domain, in the worst draw. |

Without noise, the errors do not fall steadily with eps or with the number of readings. They depend on how the sensors
alias the grains, and on whether the fit can subtract the resulting ripple or must take it for random grains.
"""


def _quartiles(rows: list[Row], name: str) -> str:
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
                "A*": _quartiles(chosen, "A"),
                "A*, paper": stated["A"][0],
                "A*, best restart": f"{medians['A_best_restart']:.1e}",
                "A*, mesh": f"{medians['A_fem']:.1e}",
                "agree": f"{min(row['engines_agree'] for row in chosen):.0%}",
                "u0": _quartiles(chosen, "u"),
                "u0, paper": stated["u"][0],
            }
        )
        verdicts += [
            (medians[name] <= bound, {"A": r"A\*", "u": "u0"}[name] + f" at {noise:.0%}")
            for name, (words, bound) in stated.items()
            if words
        ]
    met, missed = (", ".join(text for good, text in verdicts if good == wanted) for wanted in (True, False))
    seconds = np.median([row["seconds_fem"] for row in main])
    return "\n\n".join(
        [
            f"## {example.section} `{example.name}`",
            f"There are {example.counts[-1] ** len(example.domain):,} readings at eps = 1/{2 ** example.powers[-1]}. "
            f"A fit on the mesh takes {seconds:.2g} s.",
            markdown(table).replace("A*", r"A\*"),
            f"We meet or beat the paper's figure for {met or 'nothing'}."
            + f" **We miss its figure for {missed}.**" * bool(missed),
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
