for (const figure of document.querySelectorAll("figure[data-field]")) {
  readOut(figure.querySelector(".map"), () => [data, figure.dataset.field, figure.dataset.units]);
}

// A check's curve: what was measured, as dots, against what was expected, as a dashed line.
function curveChart(curve) {
  const box = { left: 58, right: 346, top: 26, bottom: 170 };
  const svg = make("svg", { viewBox: "0 0 360 210", role: "img", "aria-label": curve.label });
  const span = (values) => {
    const finite = values.filter(Number.isFinite);
    const [low, high] = finite.length ? [Math.min(...finite), Math.max(...finite)] : [0, 1];
    return [low, high > low ? high : low + (Math.abs(low) || 1)];
  };
  const [first, last] = span(curve.x);
  const x = (value) => box.left + ((box.right - box.left) * (value - first)) / (last - first);
  const y = valueAxis(svg, ...span([...curve.measured, ...curve.expected, 0]), box);
  for (const tick of roundTicks(first, last, 5)) svg.append(label(x(tick), box.bottom + 16, digits(tick, 7), "middle"));
  for (const [name, style, key] of [["expected", "prior", box.right - 72], ["measured", "measured", box.right - 160]]) {
    const isKnown = (value, place) => Number.isFinite(value) && Number.isFinite(curve.x[place]);
    plot(svg, curve[name].map((value, place) => (isKnown(value, place) ? [x(curve.x[place]), y(value)] : null)), style);
    svg.append(make("path", { class: style, d: `M${key} 10h18` }), label(key + 23, 14, name, "start"));
  }
  const upright = label(-(box.top + box.bottom) / 2, 11, curve.y_label, "middle");
  upright.setAttribute("transform", "rotate(-90)");
  svg.append(upright, label((box.left + box.right) / 2, 204, curve.x_label, "middle"));
  return svg;
}

for (const figure of document.querySelectorAll("figure[data-curve]")) {
  figure.append(curveChart(JSON.parse(figure.dataset.curve)));
}
