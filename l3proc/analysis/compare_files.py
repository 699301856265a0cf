"""A comparison as a Markdown table and as a picture."""

from collections.abc import Sequence
from pathlib import Path

from l3proc.analysis.compare import Result


def columns(results: Sequence[Result]) -> dict[str, tuple[str, list[float | None]]]:
    """Each heading's number format and values. Those that no result has are left out."""
    zones = dict.fromkeys(zone for result in results for zone in result.scores)
    found: dict[str, tuple[str, list[float | None]]] = {
        f"RMS {zone}": (".4f", [r.scores[zone].rms if zone in r.scores else None for r in results])
        for zone in zones
    }
    if any(result.truth for result in results):
        found["withheld RMS"] = (".4f", [r.withheld["all"].rms if r.withheld else None for r in results])
    found |= {
        "in 1.96 errors": (".1%", [r.scores["all"].within_95 if r.scores else None for r in results]),
        "filled": (".1%", [r.filled for r in results]),
        "noise scale km": (".0f", [r.decorrelation_km for r in results]),
        "imprint": (".2f", [r.imprint for r in results]),
        "seconds": (".1f", [r.seconds for r in results]),
    }
    return {heading: column for heading, column in found.items() if any(v is not None for v in column[1])}


def as_table(results: Sequence[Result]) -> str:
    cells = [["method", *(result.name for result in results)]]
    for heading, (form, values) in columns(results).items():
        cells.append([heading, *("-" if value is None else format(value, form) for value in values)])
    padded = []
    for number, column in enumerate(cells):
        width = max(map(len, column))
        heading, *rest = (cell.rjust(width) if number else cell.ljust(width) for cell in column)
        padded.append([heading, "-" * (width - 1) + (":" if number else "-"), *rest])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*padded, strict=True))


def write_picture(results: Sequence[Result], subtitle: str, path: Path) -> None:
    from l3proc.product.drawing import picture, shortened

    shown = columns(results)
    places = range(len(results))
    rows = -(-len(shown) // 4)
    with picture(path, "Mapping methods compared", subtitle, rows, 4, aspect=1.25, width=3.6) as panels:
        for axes, (heading, (form, values)) in zip(panels, shown.items(), strict=False):
            axes.barh(places, [value or 0 for value in values], color="#b5d3e7")
            axes.set(title=heading, yticks=[], ylim=(len(results) - 0.4, -0.6))
            across = axes.get_yaxis_transform()
            for place, result, value in zip(places, results, values, strict=True):
                number = "-" if value is None else format(value, form)
                axes.text(0.02, place, shortened(result.name, 34), va="center", size=8, transform=across)
                axes.text(0.98, place, number, va="center", ha="right", size=8, transform=across)
        for axes in panels[len(shown) :]:
            axes.set_visible(False)
