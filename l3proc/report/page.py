"""One self-contained HTML page a period. All text from outside passes through `escape`."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from l3proc.checks import Check, Range, verdict
from l3proc.core.text import capitalised
from l3proc.core.units import shown_units
from l3proc.corrections.settings import Offsets
from l3proc.product import Product
from l3proc.product.attributes import SIMULATED, title
from l3proc.product.qc import strict_json
from l3proc.report import document, escape
from l3proc.report.maps import area_mean, colour_bar, dots, figure, frame, legend, packed_cells, places_on
from l3proc.report.raster import FLAG_COLOURS, Raster, Scale, flag_classes, variable_scale
from l3proc.samples.passes import ASCENDING, DESCENDING

_MAPS = {
    "": "Map",
    "_bin": "Bin average",
    "_error": "Standard error of the map",
    "_bin_error": "Standard error of the bin average",
    "_count": "Samples in the fit",
    "_bin_count": "Samples in the cell",
    "_days": "Days with samples in the fit",
    "_bias": "Smoothing bias, map minus truth",
    "_calibration": "Bias removed by calibration",
}
_SAME_COLOURS = {"_bin": "", "_bin_error": "_error"}
_COUNTS = {"_count": "samples", "_bin_count": "samples", "_days": "days"}
_HEADLINES = {"pass": "Passed", "warn": "Passed with warnings", "fail": "Rejected"}
_GRAVITY = ("fail", "warn", "pass", "skipped")
_UNCALIBRATED = (
    "This map was not calibrated against floats or ships. For a bias common to all passes, its error bars "
    "hold only the prior, <code>priors.systematic</code>. A larger bias would go unnoticed."
)
_MATCHUPS = (
    "A matchup is the satellite minus a float or a ship, before any bias is removed. These are of "
    "the period's own days. Where dots would overlap, one shows their mean."
)
_NO_MATCHUPS = "The period's own days have no matchups. Its calibration rests on those of the days around it."

_WIDTH = 360  # of a gauge


def write_report(product: Product, path: Path) -> None:
    checks = sorted(product.checks, key=lambda check: _GRAVITY.index(check.status))
    warnings = [*([SIMULATED] if product.provenance.simulated else []), *product.warnings]
    raster = Raster.around(product.grid, product.fields[""], 720)
    maps, cells = _maps(product, raster)
    sections = {
        "Maps": maps,
        "Checks": _checks(checks),
        "Calibration": _matchups(product, raster),
        "Missions": _missions(product),
        "Samples": _samples(product),
        "Offsets removed": _all_offsets(product),
        "Provenance": _provenance(product),
    }
    own = product.provenance.attributes.get("title")
    parts = [
        f"<h1>{escape(own or title(product))}</h1>",
        f'<p class="subtitle">{escape(title(product))}</p>' if own else "",
        _verdict(checks, warnings),
        _summary(product),
        "" if "_calibration" in product.fields else f'<p class="note">{_UNCALIBRATED}</p>',
        *(f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items() if content),
    ]
    tab = f"{own}, {product.period.in_words}" if own else title(product)
    script = (files("l3proc.report") / "report.js").read_text(encoding="utf-8")
    path.write_text(document(tab, "\n".join(parts), cells, script), encoding="utf-8")


def _verdict(checks: Sequence[Check], warnings: Sequence[str]) -> str:
    outcome, statuses = verdict(checks), [check.status for check in checks]
    tally = ", ".join(f"{statuses.count(status)} {status}" for status in _GRAVITY if status in statuses)
    notes = [
        f"<b>{escape(check.name)}</b>: {escape(check.reason or check.meaning)}"
        for check in checks
        if check.status in ("fail", "warn")
    ]
    items = "".join(f"<li>{note}</li>" for note in [*notes, *map(escape, warnings)])
    return (
        f'<section class="verdict {outcome}"><strong>{_HEADLINES[outcome]}</strong> '
        f"<span>Checks: {tally or 'none were run'}</span><ul>{items}</ul></section>"
    )


def _summary(product: Product) -> str:
    facts = {"Samples": f"{product.samples:,}"}
    if product.provenance.granules:
        facts["Granules"] = f"{len(product.provenance.granules):,} ({product.source})"
    if "_calibration" in product.fields:
        facts["Matchups"] = f"{sum(each['lon'].size for each in product.matchups.values()):,}"
    facts["Cells mapped"] = f"{np.isfinite(product.fields['']).sum():,}"
    for label, suffix, power in (("Mean", "", 1), ("Estimated RMS error", "_error", 2)):
        values = product.fields.get(suffix)
        if values is not None and (mean := area_mean(product.grid, values, power)) is not None:
            facts[label] = f"{mean:.{5 if power == 1 else 2}g} {_units(product)}"
    facts["Method"] = product.method
    items = "".join(f"<div><dt>{label}</dt><dd>{escape(fact)}</dd></div>" for label, fact in facts.items())
    return f"<dl>{items}</dl>"


def _units(product: Product) -> str:
    return shown_units(product.quantity.units, product.quantity.is_salinity)


def _maps(product: Product, raster: Raster) -> tuple[str, dict[str, Any]]:
    """The figures, and the values that pointing at them gives."""
    name = product.quantity.name
    titles = _MAPS | {
        f"_offset_{each.format}": f"Offset removed from {each.format}" for each in product.missions
    }
    shown = {suffix: raster.pick(product.fields[suffix]) for suffix in titles if suffix in product.fields}
    for suffix in _COUNTS.keys() & shown.keys():
        shown[suffix][shown[suffix] == 0] = np.nan
    figures = []
    for suffix, values in shown.items():
        scale = variable_scale(product.quantity, suffix, shown.get(_SAME_COLOURS.get(suffix, suffix), values))
        units = _COUNTS.get(suffix, _units(product))
        key = colour_bar(scale, scale.clips(values), units)
        image = raster.image(values, scale)
        figures.append(figure(raster.view, image, titles[suffix], name + suffix, key, suffix, units))
    errors = [suffix + "_error" for suffix in shown if suffix + "_error" in product.fields]
    shown |= {suffix: raster.pick(product.fields[suffix]) for suffix in errors if suffix not in shown}
    if "_flag" in product.fields:
        shown["_flag"] = flag_classes(raster.pick(product.fields["_flag"]))
        flags, cells_with = np.unique(product.fields["_flag"], return_counts=True)
        counts = [int(cells_with[flag_classes(flags) == place].sum()) for place in range(len(FLAG_COLOURS))]
        image = raster.classes(shown["_flag"], list(FLAG_COLOURS.values()))
        key = legend(FLAG_COLOURS, counts)
        figures.append(figure(raster.view, image, "Status of each cell", f"{name}_flag", key, "_flag"))
    hint = "<p>Point at a cell, or tap it, for its value and its standard error.</p>"
    cells = packed_cells(raster.window, shown) | {"classes": list(FLAG_COLOURS)}
    return f'{hint}<div class="maps">{"".join(figures)}</div>', cells


def _matchups(product: Product, raster: Raster) -> str:
    """A map of each mission's matchups, in colours that they share."""
    if not product.matchups:
        return f"<p>{_NO_MATCHUPS}</p>" if "_calibration" in product.fields else ""
    land = raster.classes(np.full_like(raster.pick(product.fields[""]), np.nan), ["#000000"])
    scale = Scale.fit(np.concatenate([each["difference"] for each in product.matchups.values()]), "signed")
    figures, rows, units = [], [], _units(product)
    for mission, columns in product.matchups.items():
        places, difference = places_on(raster.view, columns["lon"], columns["lat"]), columns["difference"]
        shown = ((places >= 0) & (places <= 1)).all(axis=0)
        overlay = dots(raster.view, places[:, shown], difference[shown], scale)
        key, caption = colour_bar(scale, scale.clips(difference[shown]), units), f"Matchups of {mission}"
        picture = frame(raster.view, land, caption, key, overlay)
        figures.append(f"<figure><figcaption>{escape(caption)}</figcaption>{picture}</figure>")
        counts = (difference.size, shown.sum(), np.unique(columns["platform"]).size)
        median = f"{np.median(difference):+.3f} {units}"
        rows.append((escape(mission), *(f"{count:,}" for count in counts), escape(median)))
    table = _table(("Mission", "Matchups", "On the map", "Platforms", "Median difference"), rows, "numbers")
    return f'<p>{_MATCHUPS}</p>{table}<div class="maps">{"".join(figures)}</div>'


def _missions(product: Product) -> str:
    rows = []
    for mission in product.missions:
        offset = "not known" if mission.offset is None else f"{mission.offset:+.3f} {_units(product)}"
        offset += "" if mission.offset is None else f" from {mission.level}"
        rows.append(
            (
                escape(mission.format),
                f"{mission.samples:,}",
                f"{mission.share:.1%}",
                escape("none: it sets the level" if mission.format == mission.level else offset),
                escape(mission.offset_from or ""),
            )
        )
    heads = ("Mission", "Samples", "Share of the weight", "Mean offset removed", "Measured in")
    return _table(heads, rows, "numbers") if rows else ""


def _checks(checks: Sequence[Check]) -> str:
    rows = []
    for check in checks:
        value = "" if check.value is None else f":&nbsp;<b>{number(check.value)}</b>"
        reason = f"<br>Skipped: {escape(check.reason)}" if check.status == "skipped" else ""
        curves = "".join(
            f'<figure data-curve="{escape(json.dumps(strict_json(asdict(curve))))}">'
            f"<figcaption>{escape(capitalised(curve.label))}</figcaption></figure>"
            for curve in check.curves
        )
        rows.append(
            f'<article class="{"wide" if len(check.curves) > 1 else ""}"><div><h3>{escape(check.name)} '
            f'<span class="badge {check.status}">{check.status}</span></h3>'
            f"<p>{escape(capitalised(check.meaning))}{value}{reason}</p>{gauge(check)}</div>{curves}</article>"
        )
    return f'<div class="checks">{"".join(rows)}</div>' if rows else ""


def _samples(product: Product) -> str:
    dropped = sorted(product.rejected.items(), key=lambda item: -item[1])
    counts = [("Kept", product.samples), *((f"Dropped: {reason}", count) for reason, count in dropped)]
    total = max(sum(count for _, count in counts), 1)
    rows = [
        (escape(label), f"{count:,}", f"{count / total:.2%}", f'<meter value="{count / total:.4f}"></meter>')
        for label, count in counts
    ]
    return _table(("", "Samples", "Share", ""), rows, "numbers")


def _all_offsets(product: Product) -> str:
    rows = np.flatnonzero(np.isfinite(product.fields[""]).any(axis=1))
    ends = product.grid.lat_edges[[rows[0], rows[-1] + 1] if rows.size else [0, -1]]
    each = [
        f"<h3>{escape(one.format)}</h3>{_offsets(one.stripes, ends)}"
        for one in product.missions
        if one.stripes
    ]
    return "".join(each) or (_offsets(product.offsets, ends) if product.offsets else "")


def _offsets(offsets: Offsets, ends: np.ndarray) -> str:
    """At the map's southern and northern `ends`, and at the knots between them."""
    lats = np.unique(np.clip(offsets.lat, *ends))[::-1]
    table = np.array([np.interp(lats, offsets.lat, group) for group in offsets.value]).T
    directions = {ASCENDING: ", ascending", DESCENDING: ", descending"}
    groups = zip(offsets.beam, offsets.direction, strict=True)
    heads = ("Latitude", *(f"Beam {beam}{directions.get(direction, '')}" for beam, direction in groups))
    rows = [
        (f"{abs(lat):.5g}°{'S' if lat < 0 else 'N' if lat > 0 else ''}", *(f"{each:+.3f}" for each in values))
        for lat, values in zip(lats, table, strict=True)
    ]
    note = f"<p>Subtracted from the samples, by latitude, as found at {offsets.crossovers:,} crossovers.</p>"
    return note + _table(heads, rows, "numbers")


def _provenance(product: Product) -> str:
    provenance, parts = product.provenance, []
    for heads, pairs in (
        (("Skipped file", "Cause"), provenance.skipped),
        (("Attribute", "Value"), provenance.attributes),
    ):
        if pairs:
            parts.append(_table(heads, [(escape(key), escape(text)) for key, text in pairs.items()], "words"))
    for label, text in (("Config", provenance.config), ("Granules", "\n".join(provenance.granules))):
        if text:
            parts.append(f"<details><summary>{label}</summary><pre>{escape(text)}</pre></details>")
    return "".join(parts)


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]], style: str) -> str:
    """The cells are HTML already."""
    head = "".join(f"<th>{cell}</th>" for cell in heads)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table class="{style}"><tr>{head}</tr>{body}</table></div>'


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def gauge(check: Check) -> str:
    """A check's value among the ranges in which it passes, warns and fails."""
    limits = sorted({limit for pair in check.limits.values() for limit in pair if limit is not None})
    if check.value is None or not limits or not np.isfinite([check.value, *limits]).all():
        return ""
    marks = np.array([check.value, *limits])
    # Limits on a ratio lie evenly about 1 on a logarithmic axis.
    logarithmic = marks.min() > 0 and len(limits) > 2
    places = np.log(marks) if logarithmic else marks
    low, high = _span(places if logarithmic else np.append(places, 0))
    margin = 0.12 * (high - low)
    ends = (low - margin if logarithmic or low else 0, high + margin)
    value, *cuts = np.interp(places, ends, (4, _WIDTH - 4))
    place_of = dict(zip(limits, cuts, strict=True))

    def band(status: str, allowed: Range) -> str:
        left = 4 if allowed[0] is None else place_of[allowed[0]]
        right = _WIDTH - 4 if allowed[1] is None else place_of[allowed[1]]
        return (
            f'<rect class="{status}" x="{left:.1f}" y="10" width="{max(right - left, 0):.1f}" height="10"/>'
        )

    free = (None, None)
    parts = [band("fail", free), band("warn", check.limits.get("fail", free))]
    parts.append(band("pass", _passing(check)))
    parts += [_text(place, 35, f"{limit:g}") for limit, place in place_of.items()]
    parts.append(f'<circle cx="{value:.1f}" cy="15" r="6" class="{check.status}"/>')
    return _svg(40, f"{check.name} against its limits", parts)


def _passing(check: Check) -> Range:
    lows = [low for low, _ in check.limits.values() if low is not None]
    highs = [high for _, high in check.limits.values() if high is not None]
    return max(lows, default=None), min(highs, default=None)


def _span(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    return (low, high) if high > low else (low, low + (abs(low) or 1))


def _text(x: float, y: float, text: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="middle">{escape(text)}</text>'


def _svg(height: int, label: str, parts: Sequence[str]) -> str:
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'
    )
