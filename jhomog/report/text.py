"""The printed summary of a fit, and the pieces of text that the report and the figures share with it."""

from typing import Any

import numpy as np

from jhomog.geometry.box import Box
from jhomog.report.digits import rounded, with_band
from jhomog.report.views import window
from jhomog.results.result import Result

ENGINES = {"pinn": "the physics-informed networks (pinn)", "fem": "the mesh engine (fem)"}
_RANGE_POINTS = {1: 200, 2: 30, 3: 10}
"""The number of points along each axis at which A* is evaluated to find its range, by the dimension."""


def printable(text: str) -> str:
    """Escape the control characters in text from a user's file, so that a terminal does not act on them."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def label_text(text: str) -> str:
    """Shorten a user's unit or name for a figure, and escape its dollar signs, which would start mathematics."""
    return printable(text[:30]).replace("$", r"\$")


def axis_label(name: str, unit: str) -> str:
    return f"{name} [{label_text(unit)}]" if unit else name


def sensor_lines(experiment: dict[str, Any]) -> list[str]:
    """Return one line of text for each set of named sensors that have the same kind and the same noise."""
    groups = dict[tuple[str, str], list[str]]()
    for each in experiment.get("sensors", []):
        origin = "stated" if each.get("noise_stated") else "estimated"
        noise = f"noise {each['noise']:.2g} ({origin})" if "noise" in each else "no readings"
        groups.setdefault((each["kind"], noise), []).append(each["name"])
    listed = {
        key: ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6) for key, names in groups.items()
    }
    return [f"{kind} by {names}: {noise}" for (kind, noise), names in listed.items()]


def coefficient_ranges(fit: Result) -> list[tuple[str, str, str]]:
    """Return the name, the range and the typical band of each entry of A*, over the part of the box that is plotted."""
    domain, structure = Box.of(window(fit)), fit.chosen.structure
    if fit.facts["coefficient"].get("zones"):
        return []  # `estimates` lists the zones.
    points = domain.midpoints(_RANGE_POINTS[domain.dimension])
    inside = points[fit.chosen.domain.holds(points)]
    table, found = fit.coefficient_table(inside if len(inside) else fit.records[0].points), []
    for k, name in enumerate(structure.names):
        values, lower, upper = table[name], table[f"{name}_lo"], table[f"{name}_hi"]
        if not structure.varying:
            found.append((name, *with_band(values[0], lower[0], upper[0])))
            continue
        if k < structure.diagonals:
            factor = np.median(upper / values)
            band = (
                f"±{100 * (factor - 1):.2g}%" if factor < 1.5 else f"a factor of {rounded(factor, factor)} either way"
            )
        else:
            band = f"±{np.median(upper - values):.2g}"
        least, most = (with_band(values[i], lower[i], upper[i])[0] for i in (values.argmin(), values.argmax()))
        found.append((name, f"{least} to {most}", f"typically {band}"))
    return found


def estimates(fit: Result) -> list[tuple[str, str, str]]:
    """Return the name, the value and the band of each zone and parameter, except those of a single experiment."""
    own = {f"{name}[{k}]" for k, each in enumerate(fit.facts["experiments"]) for name in each["estimates"]}
    return [
        (
            name,
            *(
                with_band(*each.values())
                if each["lo"] < each["hi"]
                else (f"{each['value']:.6g}", "none, as the value was stated")
            ),
        )
        for name, each in fit.parameters.items()
        if not own & {name, f"{name}[0]"}
    ]


def describe_grains(fit: Result) -> str:
    """Say in words how strong the grains are, or return "" if the readings show none."""
    grains, parts = fit.facts.get("grains", {}), []
    if grains.get("tau"):
        parts.append(
            f"they put the mean conductivity of a specimen like this one about {100 * grains['strength']:.2g}% off A*"
        )
    if grains.get("corrector_length"):
        length = f"{grains['corrector_length']:.2g} {fit.facts['length_unit']}".strip()
        parts.append(f"they disturb a reading as much as moving its sensor by {length}")
    doubt = "; the readings do not rule out another cause" if grains.get("tau") and not grains["borne_out"] else ""
    smooth = grains.get("tau") and fit.facts["coefficient"]["varies_with"] and not fit.facts["coefficient"].get("zones")
    scope = ". A* and its band leave the grains out; set smallest_feature = 0 to map them too" if smooth else ""
    return ", and ".join(parts) + doubt + scope


def describe(fit: Result) -> str:
    """Return the printed summary, which is also the `repr` of a fit."""
    summary = fit.facts
    lines = [f"Fitted in {summary['seconds']:.1f} s by {ENGINES[fit.method]}: {summary['reason']}."]
    lines += [
        f"  {name}: {values} (95% band: {band})" for name, values, band in coefficient_ranges(fit) + estimates(fit)
    ]
    for index, (experiment, noise) in enumerate(zip(summary["experiments"], fit.noise, strict=True)):
        unit = f" {experiment['unit']}" if experiment["unit"] else ""
        origin = "stated" if experiment["noise_stated"] else "estimated"
        lines.append(f"  experiment {index}: {experiment['readings']} readings")
        if not (sensors := sensor_lines(experiment)):
            lines[-1] += f", noise {noise:.2g}{unit} ({origin})"
            lines[-1] += f", drift {experiment['drift']:.2g}{unit}" if experiment.get("drift") else ""
        lines += [f"    {each}" for each in sensors]
        for name, each in experiment["estimates"].items():
            value, band = with_band(each["value"], each["lo"], each["hi"])
            is_level = not fit.parameters.keys() & {name, f"{name}[{index}]"}
            lines.append(f"    {name} = {value}{unit if is_level else ''} (95% band: {band})")
    if factor := summary["coefficient"].get("factor"):
        lines.append(f"  factor: the conductivity is A times {factor}")
    if grains := describe_grains(fit):
        lines.append(f"  grains: {grains}")
    if interfaces := summary["prior"].get("interfaces"):
        lines.append(f"  layers: A jumps near {', '.join(f'{place:.4g}' for place in interfaces)}")
    if summary["length_unit"]:
        lines.append(f"  lengths: in {summary['length_unit']}, as the table says; nothing is converted")
    if unit := max((each.get("time_unit", "") for each in summary["experiments"]), key=len):
        lines.append(f"  times: in {unit}, as the table says; nothing is converted")
    if fit.method == "pinn":
        diverged = sum(restart.status == "diverged" for restart in fit.restarts)
        lines.append(
            f"  restarts: {len(fit.restarts)}, of which {diverged} diverged; number {fit.best} has the lowest objective"
        )
    lines += [f"  note: {note}" for note in summary["notes"]]
    lines.append(f"  warnings: {', '.join(dict.fromkeys(warning.code for warning in fit.warnings)) or 'none'}")
    return "\n".join(map(printable, lines))
