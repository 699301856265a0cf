// The index: one series of periods at a time, as pipeline/index.py lays them out.
const { products, series, meanings } = data.record;
const the = (id) => document.getElementById(id);
const TONES = { pass: "passed", warn: "with warnings", fail: "rejected or failed", missing: "missing", skipped: "not made yet" };
const FIRST_ROWS = 36;
let periods, mapped, backdrop, current, cells, playing, rowsShown;

function periodOf([name, state, reason, links]) {
  const [first, last] = name.split("_");
  const start = new Date(first);
  const end = last ? Date.parse(last) + DAY : Date.UTC(start.getUTCFullYear(), start.getUTCMonth() + 1);
  const entries = links.map((link) => products[link]);
  const entry = entries[0]?.map ? entries[0] : undefined;
  const unreadable = entries[0]?.unreadable;
  let tone = { rejected: "fail", failed: "fail", no_data: "missing" }[state] ?? entry?.verdict ?? "skipped";
  if (unreadable) [state, tone] = ["damaged", "fail"];
  const notes = [unreadable, reason, ...(state === "rejected" && reason ? [] : (entry?.notes ?? []))];
  if (tone === "fail" && entry && !links[0].includes("/")) notes.push("the earlier product stays");
  const status = state.replace("_", " ");
  const words = last && last !== first ? `${first} to ${last}` : first;
  return { name: words, status, tone, links, entry, notes, count: 1, start: +start, end, time: (+start + end) / 2 };
}

function periodsOf({ rows, gaps }) {
  const found = rows.map(periodOf);
  // Running means overlap, so each is given only the time around its middle that is its own.
  const room = found.slice(1).reduce((least, each, place) => Math.min(least, each.time - found[place].time), Infinity);
  for (const each of found) {
    const half = (room < 0.85 * (each.end - each.start) ? room : each.end - each.start) / 2;
    [each.from, each.to] = [each.time - half, each.time + half];
  }
  for (const [place, count, first, last] of [...gaps].reverse()) {
    const [from, to] = [found[place - 1].to, found[place].from];
    const notes = [`${count > 1 ? `${count} periods with ` : ""}no granules and no product`];
    const name = count > 1 ? `${first} to ${last}` : first;
    found.splice(place, 0, { name, status: "missing", tone: "missing", links: [], notes, count, from, to, time: (from + to) / 2 });
  }
  return found;
}

const badge = (verdict) => make("span", { class: `badge ${verdict}` }, verdict);

function linksOf({ links }) {
  return links.flatMap((link) => {
    const kind = link.includes("/") ? "rejected " : "";
    const files = [...(products[link].report ? [["report", ".html"]] : []), ["netCDF", ".nc"]];
    return files.map(([words, ending]) => make("a", { href: `./${link}${ending}` }, kind + words));
  });
}

function showOverview() {
  const count = (tone) => periods.reduce((sum, each) => sum + (each.tone === tone) * each.count, 0);
  const tones = Object.keys(TONES).filter(count);
  const latest = periods.findLast((each) => each.tone !== "skipped") ?? periods.at(-1);
  const [headline, tally] = the("overview").children;
  the("overview").className = `verdict ${latest.tone}`;
  headline.textContent = `Latest: ${latest.name}, ${latest.status}${latest.tone === "warn" ? " with warnings" : ""}`;
  tally.textContent = `In all: ${tones.map((tone) => `${count(tone).toLocaleString("en")} ${TONES[tone]}`).join(", ")}`;
  the("states").replaceChildren(...tones.map((tone) => make("span", { class: tone }, make("b"), TONES[tone])));
  the("simulated").hidden = !mapped.some((each) => each.entry.about.simulated);
}

function showCharts() {
  the("strip").replaceChildren(strip(periods, the("strip").clientWidth, show));
  const units = backdrop?.units ?? "";
  const inUnits = units && `, in ${units}`;
  const read = (key) => (entry) => [entry[key], entry.verdict === "fail" && "fail"];
  const figures = [
    ["Mean", `Over the mapped area${inUnits}`, units, read("mean")],
    ["Error", `The RMS of the standard error${inUnits}`, units, read("error")],
    ["Coverage", "The percentage of the unmasked area that has a value", "%", read("coverage")],
  ];
  const missions = [...new Set(mapped.flatMap(({ entry }) => Object.keys(entry.missions ?? {})))];
  const offset = (name) => (entry) => entry.level !== name && [entry.missions?.[name]?.offset];
  const share = (name) => (entry) => entry.missions && [entry.missions[name]?.share ?? 0];
  const levels = [
    ["Mean bias", `Satellite minus reference, as removed by calibration${inUnits}`, units, read("bias")],
    ["Matchups", "With floats and ships, on the period's own days", "", read("matchups")],
    ...missions.map((name) => [`Offset of ${name}`, `From the mission that sets the level${inUnits}`, units, offset(name)]),
    ...missions.map((name) => [`Share of ${name}`, "Its percentage of the weight", "%", share(name)]),
  ];
  const checks = Object.entries(meanings).map(([name, meaning]) => [name, meaning, "", (entry) => {
    const [status, value, ...limits] = entry.checks[name] ?? [];
    return status && [value, status, ...limits];
  }]);
  the("levelled").hidden = !mapped.some(({ entry }) => "bias" in entry || entry.missions);
  for (const [holder, wanted] of [[the("figures"), figures], [the("levels"), levels], [the("checks"), checks]]) {
    holder.replaceChildren(make("figure"));
    const width = holder.firstChild.clientWidth || 300;
    holder.replaceChildren(...wanted.flatMap(([name, meaning, unit, reading]) => {
      const svg = chart(periods, width, unit, reading, show);
      svg?.setAttribute("aria-label", `${name} over time`);
      return svg ? [make("figure", {}, make("figcaption", {}, name, make("small", {}, meaning)), svg)] : [];
    }));
  }
  markCurrent();
}

function markCurrent() {
  if (current) for (const svg of document.querySelectorAll("#strip svg, .charts svg")) svg.mark(current);
}

function showTable() {
  const chosen = periods.filter((each) => !the("trouble").checked || !["pass", "skipped"].includes(each.tone)).reverse();
  const figure = (value, count, unit = "") =>
    make("td", { class: "figure" }, Number.isFinite(value) ? value.toPrecision(count) + unit : "");
  the("periods").tBodies[0].replaceChildren(...chosen.slice(0, rowsShown).map((period) => {
    const { entry } = period;
    const name = entry ? make("button", { title: "Show its map" }, period.name) : period.name;
    if (entry) name.onclick = () => (show(period), the("viewer").scrollIntoView());
    return make("tr", { class: period.tone },
      make("td", {}, name), make("td", {}, period.status), make("td", {}, ...(entry ? [badge(entry.verdict)] : [])),
      figure(entry?.mean, 5), figure(entry?.error, 2), figure(entry?.coverage, 3, "%"),
      make("td", {}, ...linksOf(period)), make("td", {}, ...[period.notes.filter(Boolean).join("\n")].filter(Boolean)));
  }));
  the("more").hidden = chosen.length <= rowsShown;
  the("more").textContent = `Show all ${chosen.length.toLocaleString("en")}`;
}

// A page in a plain folder may run a script beside it, but may not fetch a file.
function load({ map, stamp }) {
  return new Promise((resolve) => {
    const script = make("script", { src: `index_maps/${map}?${stamp}` });
    script.onload = script.onerror = () => (script.remove(), resolve(script.cells));
    document.head.append(script);
  });
}

async function show(period) {
  if (!period.entry) return;
  const place = mapped.indexOf((current = period));
  the("slider").value = place;
  the("earlier").disabled = place === 0;
  the("later").disabled = place === mapped.length - 1;
  markCurrent();
  const name = the("layer").value;
  const loaded = await load(period.entry);
  const values = loaded && (await fieldOf(loaded, name));
  if (period !== current || name !== the("layer").value) return;
  paint((cells = loaded), values, backdrop.layers[name]);
  const lack = loaded ? "" : "Its map is not in the folder index_maps.";
  the("caption").replaceChildren(make("b", {}, period.name), badge(period.entry.verdict), ...linksOf(period), lack);
}

function paint(loaded, values, layer) {
  const map = document.querySelector("#stage .map");
  const canvas = map.querySelector("canvas");
  const view = JSON.parse(map.dataset.view);
  const { width, height } = canvas;
  const image = new ImageData(width, height);
  const levels = layer?.colours.length / 3;
  for (let pixel = 0; values && layer && pixel < width * height; pixel++) {
    const [lon, lat] = placeAt(view, ((pixel % width) + 0.5) / width, (Math.floor(pixel / width) + 0.5) / height);
    const share = (values[cellAt(loaded, lon, lat)] - layer.low) / (layer.high - layer.low);
    if (Number.isNaN(share)) continue;
    const colour = 3 * Math.min(Math.max(Math.floor(share * levels), 0), levels - 1);
    for (let part = 0; part < 3; part++) image.data[4 * pixel + part] = layer.colours[colour + part];
    image.data[4 * pixel + 3] = 255;
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  map.classList.toggle("inland", !loaded?.isMarine);
  the("key").innerHTML = layer?.key ?? ""; // escaped by index.py
}

const step = (by) => show(mapped[mapped.indexOf(current) + by] ?? current);

async function play() {
  const turn = (playing = playing ? null : {});
  the("play").textContent = turn ? "Stop" : "Play";
  while (turn && turn === playing) {
    const next = mapped[(mapped.indexOf(current) + 1) % mapped.length];
    await Promise.all([show(next), new Promise((resolve) => setTimeout(resolve, 400))]);
  }
}

function showSeries(number) {
  if (playing) play();
  [periods, backdrop, rowsShown] = [periodsOf(series[number]), data.backdrops[number], FIRST_ROWS];
  mapped = periods.filter((period) => period.entry);
  current = cells = undefined;
  for (const id of ["viewer", "trends", "checked"]) the(id).hidden = !backdrop;
  if (backdrop) {
    the("stage").innerHTML = backdrop.frame; // holds no text of the user's
    const map = document.querySelector("#stage .map");
    map.prepend(make("canvas", { width: backdrop.size[0], height: backdrop.size[1] }));
    readOut(map, () => [cells, the("layer").value, backdrop.units]);
    the("slider").max = mapped.length - 1;
    the("play").disabled = the("slider").disabled = mapped.length < 2;
    show(mapped.at(-1));
  }
  showOverview();
  showCharts();
  showTable();
}

the("earlier").onclick = () => step(-1);
the("later").onclick = () => step(1);
the("play").onclick = play;
the("slider").oninput = () => show(mapped[the("slider").value]);
the("layer").onchange = () => show(current);
the("trouble").onchange = showTable;
the("more").onclick = () => ((rowsShown = Infinity), showTable());
the("series").onchange = () => showSeries(the("series").selectedIndex);
the("series").append(...series.map(({ name, length }) => make("option", {}, `${name}, ${length}`)));
the("choice").hidden = series.length < 2;
if (series.length) {
  addEventListener("resize", showCharts);
  addEventListener("keydown", ({ key, target, altKey }) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (by && current && !altKey && !target.matches("input, select")) step(by);
  });
  // The series with the most products comes first.
  const sizes = series.map(({ rows }) => rows.filter((row) => row[3].length).length);
  showSeries((the("series").selectedIndex = sizes.indexOf(Math.max(...sizes))));
} else {
  the("overview").firstChild.textContent = "There are no products";
  for (const id of ["viewer", "trends", "levelled", "checked", "more"]) the(id).hidden = true;
}
