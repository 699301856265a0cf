"""The report's figures: SVG charts of the checks. All text that enters them is escaped."""

import math
from collections.abc import Sequence

import numpy as np

from l3proc.checks.verdict import Check, Curve, Range
from l3proc.product.report.markup import escape

_WIDTH, _HEIGHT = 360, 210
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 346, 26, 170


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def round_ticks(low: float, high: float, most: int = 5) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten, between two different numbers."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= most)
    return [step * count for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]


def curve_chart(curve: Curve) -> str:
    """What was measured, as dots, against the prior, as a dashed line."""
    x, measured, expected = (np.array(part, float) for part in (curve.x, curve.measured, curve.expected))
    across, up = _span(x), _span(np.concatenate([measured, expected, [0]]))
    parts = []
    for tick in round_ticks(*up):
        y = np.interp(tick, up, (_BOTTOM, _TOP))
        parts.append(f'<path class="rule" d="M{_LEFT} {y:.1f}H{_RIGHT}"/>')
        parts.append(_text(_LEFT - 6, y + 4, f"{tick + 0.0:.6g}", "end"))
    for tick in round_ticks(*across):
        parts.append(_text(np.interp(tick, across, (_LEFT, _RIGHT)), _BOTTOM + 16, f"{tick + 0.0:.6g}"))
    for name, values in (("prior", expected), ("measured", measured)):
        places = np.interp(x, across, (_LEFT, _RIGHT)), np.interp(values, up, (_BOTTOM, _TOP))
        points = " ".join(
            f"{left:.1f},{top:.1f}"
            for a, b, left, top in zip(x, values, *places, strict=False)
            if math.isfinite(a + b)
        )
        parts.append(f'<polyline class="{name}" points="{points}"/>')
        if name == "measured" and x.size <= 60:
            parts.append(f'<path class="dots" d="{"".join(f"M{point}h0" for point in points.split())}"/>')
    parts += [
        _text((_LEFT + _RIGHT) / 2, _HEIGHT - 6, curve.x_label),
        f'<g transform="rotate(-90)">{_text(-(_TOP + _BOTTOM) / 2, 11, curve.y_label)}</g>',
        f'<path class="measured" d="M{_RIGHT - 160} 10h18"/>{_text(_RIGHT - 137, 14, "measured", "start")}',
        f'<path class="prior" d="M{_RIGHT - 72} 10h18"/>{_text(_RIGHT - 49, 14, "expected", "start")}',
    ]
    return _svg(_HEIGHT, curve.label, parts)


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


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _svg(height: int, label: str, parts: Sequence[str]) -> str:
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'
    )
