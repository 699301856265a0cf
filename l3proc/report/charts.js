// The charts of both pages. Text enters the page only as text nodes, never as markup.
function make(tag, attributes = {}, ...children) {
  const isSvg = ["svg", "path", "rect", "text"].includes(tag);
  const node = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const DAY = 864e5;
const label = (x, y, text, anchor) => make("text", { x, y, "text-anchor": anchor }, text);

function roundTicks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = [1, 2, 5, 10, 20].map((factor) => factor * power).find((each) => (high - low) / each <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, count) => (first + count) * step);
}

// Rules across an SVG from `left` to `right`, with their numbers. Returns where a value lies on it.
function valueAxis(svg, low, high, { left, right, top, bottom }) {
  const y = (value) => top + ((bottom - top) * (high - value)) / (high - low);
  for (const tick of roundTicks(low, high, 5)) {
    svg.append(make("path", { class: "rule", d: `M${left} ${y(tick)}H${right}` }));
    svg.append(label(left - 6, y(tick) + 4, digits(tick, 7), "end"));
  }
  return y;
}

// A line through points [x, y, status], which breaks at each null. Few points, lone ones and trouble get dots.
function plot(svg, points, style = "measured") {
  const paths = { [style]: "", dots: "", "dots warn": "", "dots fail": "" };
  points.forEach((point, place) => {
    if (!point) return;
    const [x, y, status] = point;
    const at = `${x.toFixed(1)},${y.toFixed(1)}`;
    const isLone = !points[place - 1] && !points[place + 1];
    paths[style] += (points[place - 1] ? "L" : "M") + at;
    if (status === "warn" || status === "fail") paths[`dots ${status}`] += `M${at}h0`;
    else if (style === "measured" && (points.length <= 60 || isLone)) paths.dots += `M${at}h0`;
  });
  for (const [name, d] of Object.entries(paths)) if (d) svg.append(make("path", { class: name, d }));
}

// Days, months or years, as times with their labels.
function timeTicks(start, end, most, shortest) {
  const days = (end - start) / DAY / most;
  const ticks = [];
  if (days <= 14 && shortest < 28 * DAY) {
    const step = [1, 2, 7, 14].find((each) => each >= days) * DAY;
    for (let time = Math.ceil(start / step) * step; time <= end; time += step) ticks.push(time);
    return ticks.map((time) => [time, new Date(time).toISOString().slice(0, 10)]);
  }
  const step = [1, 2, 3, 6, 12, 24, 60, 120, 240].find((each) => 30.5 * each >= days) ?? 1200;
  const first = Math.floor((12 * new Date(start).getUTCFullYear()) / step) * step;
  const startOf = (month) => Date.UTC(Math.floor(month / 12), month % 12);
  for (let month = first; startOf(month) <= end; month += step) ticks.push(startOf(month));
  const length = step < 12 ? 7 : 4;
  return ticks.filter((time) => time >= start).map((time) => [time, new Date(time).toISOString().slice(0, length)]);
}

// An SVG across the periods' time, with a cursor. Pointing gives `text` of a period, and a click picks it.
function timeAxis(periods, width, height, left, text, pick) {
  const [start, end] = [periods[0].from, periods.at(-1).to];
  const x = (time) => left + ((width - left) * (time - start)) / (end - start);
  const svg = make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img" });
  let taken = -Infinity;
  for (const [time, words] of timeTicks(start, end, Math.max(2, (width - left) / 76), periods[0].to - start)) {
    const half = 3.3 * words.length;
    const middle = Math.min(Math.max(x(time), half), width - half);
    svg.append(make("path", { class: "cursor", d: `M${x(time)} ${height - 19}v4` }));
    if (middle - half < taken + 6) continue;
    svg.append(label(middle, height - 4, words, "middle"));
    taken = middle + half;
  }
  const nearest = (across) => {
    const away = (period) => Math.max(x(period.from) - across * width, across * width - x(period.to));
    return periods.reduce((best, period) => (away(period) < away(best) ? period : best));
  };
  onPointing(svg, (across) => text(nearest(across)));
  svg.addEventListener("click", (event) => {
    const box = svg.getBoundingClientRect();
    pick(nearest((event.clientX - box.left) / box.width));
  });
  const cursor = svg.appendChild(make("path", { class: "cursor" }));
  svg.mark = (period) => cursor.setAttribute("d", `M${x(period.time)} 0V${height - 19}`);
  return [svg, x];
}

// Every period as a block in its state's colour. Trouble is drawn last, so that it shows among thousands.
function strip(periods, width, pick) {
  const [svg, x] = timeAxis(periods, width, 50, 0, (period) => `${period.status}\n${period.name}`, pick);
  for (const tone of ["pass", "skipped", "warn", "missing", "fail"]) {
    for (const period of periods.filter((each) => each.tone === tone)) {
      const room = x(period.to) - x(period.from);
      const size = room > 6 ? room - 1.5 : Math.max(room + 0.5, tone === "pass" ? 0 : 2);
      svg.append(make("rect", { class: tone, x: x(period.from), y: 6, width: size, height: 20 }));
    }
  }
  return svg;
}

// `read` gives a period's value, its status, and the limits at which it warns. The line breaks at a gap.
function chart(periods, width, units, read, pick) {
  const readings = new Map(periods.map((period) => [period, (period.entry && read(period.entry)) || []]));
  const values = [...readings.values()].map(([value]) => value).filter(Number.isFinite);
  if (!values.length) return null;
  let [low, high] = [Math.min, Math.max].map((end) => values.reduce((a, b) => end(a, b)));
  // A far limit would flatten a drift, so only those within reach are drawn.
  const reach = Math.max(4 * (high - low), values.length < 3 ? Math.abs(high) : 0);
  const stated = [...readings.values()].findLast((reading) => reading.length)?.slice(2) ?? [];
  const limits = stated.filter((limit) => limit !== null && limit >= low - reach && limit <= high + reach);
  [low, high] = [Math.min(low, ...limits), Math.max(high, ...limits)];
  if (high - low <= 1e-6 * Math.abs(high)) [low, high] = high ? [low - 0.02 * Math.abs(low), high + 0.02 * Math.abs(high)] : [0, 1];
  const margin = 0.1 * (high - low);
  const [height, left] = [132, 50];
  const text = (period) => {
    const [value] = readings.get(period);
    return `${Number.isFinite(value) ? `${digits(value, 5)} ${units}` : "no value"}\n${period.name}`;
  };
  const [svg, x] = timeAxis(periods, width, height, left, text, pick);
  const y = valueAxis(svg, low - margin, high + margin, { left, right: width, top: 4, bottom: height - 20 });
  for (const limit of limits) plot(svg, [[left, y(limit)], [width, y(limit)]], "prior");
  plot(svg, periods.map((period) => {
    const [value, status] = readings.get(period);
    return Number.isFinite(value) ? [x(period.time), y(value), status] : null;
  }));
  return svg;
}
