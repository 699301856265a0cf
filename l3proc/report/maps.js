// Reading a map at a point. The cells come from maps.py, and the projection is that of view.py.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const tip = document.getElementById("tip");

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = planes.length / 4;
  const words = new Uint32Array(count);
  for (let plane = 0; plane < 4; plane++) {
    for (let cell = 0; cell < count; cell++) words[cell] |= planes[plane * count + cell] << (8 * plane);
  }
  return new Float32Array(words.buffer);
}

// A field's values, unpacked when they are first needed; undefined if there is no such field.
function fieldOf(cells, name) {
  cells.unpacked ??= {};
  if (name in cells.fields) return (cells.unpacked[name] ??= unpack(cells.fields[name]));
}

// The longitude and latitude at these shares of a map's width and height, from its top left.
function placeAt({ extent: [left, right, bottom, top], pole, meridian }, across, down) {
  const x = left + across * (right - left);
  const y = top - down * (top - bottom);
  if (!pole) return [x, y];
  const degrees = 180 / Math.PI;
  return [meridian + degrees * Math.atan2(x, -pole * y), pole * (90 - 2 * degrees * Math.atan(Math.hypot(x, y)))];
}

const wrap = (lon, west) => west + ((((lon - west) % 360) + 360) % 360);

function find({ low, high }, place) {
  let first = 0;
  for (let last = high.length; first < last; ) {
    const middle = (first + last) >> 1;
    if (high[middle] < place) first = middle + 1;
    else last = middle;
  }
  return place >= low[first] ? first : -1;
}

// The index of the cell that holds a place; -1 if none does.
function cellAt({ rows, columns }, lon, lat) {
  const row = find(rows, lat);
  const column = find(columns, wrap(lon, columns.low[0]));
  return row < 0 || column < 0 ? -1 : row * columns.low.length + column;
}

const digits = (value, count) => String(Number(value.toPrecision(count)));

// A value is given to the second digit of its error.
function withError(value, error) {
  if (!(error > 1e-9 && error < 1e9)) return Number.isInteger(value) ? String(value) : digits(value, 5);
  const decimals = Math.max(0, 1 - Math.floor(Math.log10(error)));
  return `${value.toFixed(decimals)} ± ${error.toFixed(decimals)}`;
}

function angle(value, [negative, positive]) {
  return `${digits(Math.abs(value), 6)}°${value < 0 ? negative : value > 0 ? positive : ""}`;
}

async function describe(cells, name, units, cell) {
  const value = (await fieldOf(cells, name))[cell];
  const error = (await fieldOf(cells, `${name}_error`))?.[cell];
  const isRough = /_(error|bias|calibration)$/.test(name);
  let text = `${isRough ? digits(value, 2) : withError(value, error)} ${units}`;
  if (name === "_flag") text = cells.classes[value] ?? "masked";
  else if (Number.isNaN(value)) text = "no value";
  const width = cells.columns.centre.length;
  const lat = angle(cells.rows.centre[Math.floor(cell / width)], "SN");
  return `${text.trim()}\n${lat}, ${angle(wrap(cells.columns.centre[cell % width], -180), "WE")}`;
}

let pointings = 0;

function showTip(text, event) {
  pointings++;
  tip.hidden = !text;
  if (!text) return;
  tip.textContent = text;
  const room = document.documentElement.clientWidth - tip.offsetWidth - 4;
  const above = event.clientY - tip.offsetHeight - 18;
  tip.style.left = `${Math.max(4, Math.min(event.clientX - tip.offsetWidth / 2, room))}px`;
  tip.style.top = `${above > 0 ? above : event.clientY + 22}px`;
}

// `read` is given the shares of the element's width and height, and returns the text to show.
function onPointing(element, read) {
  async function point(event) {
    const box = element.getBoundingClientRect();
    const turn = ++pointings;
    const text = await read((event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height);
    if (turn === pointings) showTip(text, event);
  }
  element.addEventListener("pointermove", point);
  element.addEventListener("pointerdown", point);
  // A finger leaves as it lifts, which is when its tip can be read.
  element.addEventListener("pointerleave", (event) => event.pointerType === "touch" || showTip(""));
}
addEventListener("scroll", () => showTip(""));
addEventListener("pointerdown", () => showTip(""), true);

// `shown` returns the cells, the field's name and its units.
function readOut(map, shown) {
  const view = JSON.parse(map.dataset.view);
  onPointing(map, (across, down) => {
    const [cells, name, units] = shown();
    const cell = cells?.fields[name] ? cellAt(cells, ...placeAt(view, across, down)) : -1;
    return cell < 0 ? "" : describe(cells, name, units, cell);
  });
}
