"use strict";
// The map and its strip of behaviors, drawn by BokehJS from what explorer.py wrote. Names only ever become text nodes.
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("explored").textContent);
  const { fixes } = data;
  const EARTH = 6378137;
  const on = { animals: data.animals.map(() => true), keys: data.titles.map(() => true) };
  const span = (values) => values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
  const [earliest, latest] = span(fixes.time);
  byId("explorer").hidden = false;

  const axis = data.mercator ? "mercator" : "linear";
  const range = (start, end) => new Bokeh.Range1d({ start, end });
  const common = { sizing_mode: "stretch_width", outline_line_color: "#b8bfc7", min_border_left: 72 };
  const map = Bokeh.Plotting.figure({
    ...common, height: 400, x_range: range(0, 1), y_range: range(0, 1), x_axis_type: axis, y_axis_type: axis,
    tools: "pan,wheel_zoom,zoom_in,zoom_out,save", toolbar_location: "right",
  });
  const strip = Bokeh.Plotting.figure({
    ...common, height: 60 + Math.min(8 * data.animals.length, 120), x_range: range(earliest, latest + data.step), y_range: range(1, 0),
    x_axis_type: data.clock ? "datetime" : "linear", y_axis_type: null, tools: "xbox_zoom", toolbar_location: null, min_border_right: 30,
  });
  map.toolbar.logo = null;
  const wheel = map.toolbar.tools.find((tool) => tool instanceof Bokeh.WheelZoomTool);
  wheel.zoom_on_axis = false;
  byId("map").addEventListener("pointerdown", () => (map.toolbar.active_scroll = wheel), { once: true });
  for (const grid of [...map.center, ...strip.center]) grid.visible = false;
  if (!data.mercator) for (const one of [...map.below, ...map.left]) one.formatter.use_scientific = false;

  const field = (name) => ({ field: name });
  const source = (...columns) => new Bokeh.ColumnDataSource({ data: Object.fromEntries(columns.map((name) => [name, []])) });
  const sources = {
    steps: source("x", "y", "toX", "toY", "colour"), fixes: source("x", "y", "colour"), sites: source("x", "y", "colour"),
    attractors: source("x", "y", "colour"), bouts: source("left", "right", "top", "bottom", "colour"),
  };
  const marks = (name, style) => map.scatter({ x: field("x"), y: field("y"), source: sources[name], ...style });
  const layers = {
    steps: map.segment({ x0: field("x"), y0: field("y"), x1: field("toX"), y1: field("toY"), line_color: field("colour"), line_alpha: 0.25, source: sources.steps }),
    fixes: marks("fixes", { size: 4, fill_color: field("colour"), fill_alpha: 0.75, line_color: null }),
    sites: marks("sites", { size: 12, fill_color: null, line_color: "#1f2933", line_width: 1.2 }),
    attractors: marks("attractors", { size: 17, marker: "star", fill_color: field("colour"), line_color: "#1f2933" }),
  };
  const sides = Object.fromEntries(["left", "right", "top", "bottom"].map((name) => [name, field(name)]));
  strip.quad({ ...sides, fill_color: field("colour"), line_color: null, source: sources.bouts });

  const rowsOf = (table) => [...table.x.keys()].filter((i) => on.animals[table.animal[i]] && on.keys[table.key[i]]);
  const columns = (table, rows) => ({
    x: rows.map((i) => table.x[i]), y: rows.map((i) => table.y[i]), colour: rows.map((i) => data.colours[table.key[i]]),
  });
  const shown = {};

  function drawMap() {
    const { start, end } = strip.x_range;
    // The slowest behaviors go on top, since their fixes crowd into small places.
    shown.fixes = rowsOf(fixes).filter((i) => fixes.time[i] >= start && fixes.time[i] <= end).sort((a, b) => fixes.key[b] - fixes.key[a]);
    for (const name of ["sites", "attractors"]) shown[name] = rowsOf(data[name]);
    for (const name in shown) sources[name].data = columns(data[name], shown[name]);
    const joined = shown.fixes.filter((i) => fixes.joined[i]);
    sources.steps.data = { ...columns(fixes, joined), toX: joined.map((i) => fixes.x[i + 1]), toY: joined.map((i) => fixes.y[i + 1]) };
    byId("shown").textContent = `${shown.fixes.length.toLocaleString("en")} fixes, ${when(Math.max(start, earliest))} to ${when(Math.min(end, latest))}.`;
  }

  function drawStrip() {
    let rows = 0;
    const row = on.animals.map((visible) => (visible ? rows++ : -1));
    const bouts = { left: [], right: [], top: [], bottom: [], colour: [] };
    let last = -2;
    for (const i of rowsOf(fixes)) {
      const goesOn = i === last + 1 && fixes.key[i] === fixes.key[last] && fixes.animal[i] === fixes.animal[last] && fixes.time[i] - fixes.time[last] < 1.5 * data.step;
      if (!goesOn) {
        bouts.left.push(fixes.time[i]);
        bouts.top.push(row[fixes.animal[i]] / rows);
        bouts.bottom.push((row[fixes.animal[i]] + 0.85) / rows);
        bouts.colour.push(data.colours[fixes.key[i]]);
      }
      bouts.right[bouts.left.length - 1] = fixes.time[i] + data.step;
      last = i;
    }
    sources.bouts.data = bouts;
    drawMap();
  }

  function zoomToFit() {
    if (!shown.fixes.length || !map.inner_width) return;
    const [[west, east], [south, north]] = [fixes.x, fixes.y].map((values) => span(shown.fixes.map((i) => values[i])));
    const perPixel = 1.08 * Math.max((east - west) / map.inner_width, (north - south) / map.inner_height) || 1;
    const around = (middle, pixels) => ({ start: middle - (perPixel * pixels) / 2, end: middle + (perPixel * pixels) / 2 });
    map.x_range.setv(around((west + east) / 2, map.inner_width));
    map.y_range.setv(around((south + north) / 2, map.inner_height));
  }

  const when = (time) => (data.clock ? `${new Date(time).toISOString().slice(0, data.step < 6e4 ? 19 : 16).replace("T", " ")} UTC` : `fix ${Math.round(time)}`);
  const latitude = (y) => Math.atan(Math.sinh(y / EARTH));
  const degrees = (angle) => (((((angle * 180) / Math.PI + 180) % 360) + 360) % 360 - 180).toFixed(5);
  const perPixel = () => (map.x_range.end - map.x_range.start) / map.inner_width;

  function drawScale() {
    if (!map.inner_width) return;
    const size = perPixel() * (data.mercator ? Math.cos(latitude((map.y_range.start + map.y_range.end) / 2)) : 1);
    const power = 10 ** Math.floor(Math.log10(120 * size));
    const length = +(power * [5, 2, 1].find((digit) => digit * power <= 120 * size || digit === 1)).toPrecision(1);
    byId("scale").style.width = `${length / size}px`;
    byId("scale").firstChild.textContent = data.unit === "m" && length >= 1000 ? `${length / 1000} km` : `${length} ${data.unit}`;
  }

  function pointAt({ x, y }) {
    if (!Number.isFinite(x + y)) return;
    let text = data.mercator ? `${degrees(x / EARTH)}, ${degrees(latitude(y))}` : `${+x.toPrecision(7)}, ${+y.toPrecision(7)}`;
    for (const name of ["fixes", "sites", "attractors"].filter((one) => layers[one].visible)) {
      const table = data[name];
      let [nearest, least] = [-1, 7 * perPixel()];
      for (const i of shown[name]) {
        const away = Math.abs(table.x[i] - x) + Math.abs(table.y[i] - y);
        if (away <= least) [nearest, least] = [i, away];
      }
      if (nearest < 0) continue;
      const about = name === "fixes" ? `${when(fixes.time[nearest])}, ${data.titles[fixes.key[nearest]]}, probability ${fixes.percent[nearest]}%` : table.text[nearest];
      text += ` | ${data.animals[table.animal[nearest]]}: ${about}`;
    }
    byId("pointer").textContent = text;
  }

  function addSwitch(where, text, act, { checked = true, colour = "" } = {}) {
    const label = byId(where).appendChild(Object.assign(document.createElement("label"), { title: text }));
    const box = Object.assign(document.createElement("input"), { type: "checkbox", checked, onchange: () => act(box.checked) });
    box.style.accentColor = colour;
    label.append(box, text);
    return box;
  }
  const toggling = (list, index) => (checked) => {
    list[index] = checked;
    drawStrip();
  };
  data.titles.forEach((title, key) => addSwitch("behaviors", title, toggling(on.keys, key), { colour: data.colours[key] }));
  const boxes = data.animals.map((name, animal) => addSwitch("animals", name, toggling(on.animals, animal)));
  for (const name of ["steps", "sites", "attractors"]) addSwitch("layers", name, (checked) => (layers[name].visible = checked));
  if (data.mercator) {
    let base;
    const tiles = { url: "https://tile.opentopomap.org/{Z}/{X}/{Y}.png", max_zoom: 17, attribution: "© OpenStreetMap contributors, SRTM | © OpenTopoMap (CC-BY-SA)" };
    const lay = (checked) => {
      base ??= new Bokeh.TileRenderer({ tile_source: new Bokeh.WMTSTileSource(tiles), alpha: 0.6 });
      map.renderers = [...(checked ? [base] : []), ...Object.values(layers)];
    };
    addSwitch("layers", "base map (goes online)", lay, { checked: false });
  }
  for (const [id, checked] of [["all", true], ["none", false]]) {
    byId(id).onclick = () => {
      for (const box of boxes) box.checked = checked;
      on.animals.fill(checked);
      drawStrip();
    };
  }
  byId("whole").onclick = () => strip.x_range.setv({ start: earliest, end: latest + data.step });
  byId("fit").onclick = zoomToFit;

  strip.x_range.change.connect(drawMap);
  for (const one of [map.x_range, map.y_range]) one.change.connect(drawScale);
  for (const one of [map.properties.inner_width, map.properties.inner_height]) one.change.connect(() => requestAnimationFrame(keepSquare));
  let fitted = false;
  function keepSquare() {
    if (!fitted) zoomToFit();
    fitted = map.inner_width > 0;
    const [middle, half] = [(map.y_range.start + map.y_range.end) / 2, (perPixel() * map.inner_height) / 2];
    if (fitted) map.y_range.setv({ start: middle - half, end: middle + half });
    drawScale();
  }
  map.on_event("mousemove", pointAt);
  drawStrip();
  Bokeh.Plotting.show(map, "#map");
  Bokeh.Plotting.show(strip, "#ethogram");
})();
