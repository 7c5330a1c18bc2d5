// The controls and the plot. Text of the scene goes into the page through textContent alone.
"use strict";

const TYPES = { float32: Float32Array, uint32: Uint32Array, uint16: Uint16Array, uint8: Uint8Array };
const KINDS = ["plane", "cylinder", "other", "cone", "sphere", "torus"];
const TINTS = [[0, "#8296ad"], [0.3, "#c9d4e0"], [0.35, "#69a7a0"], [0.6, "#a9d6cd"], [0.65, "#b5a8c9"],
  [0.9, "#d9d0e6"], [0.95, "#ffb366"], [1, "#f2690d"]];
const HELD = ["#111111", "#666666"], LOADED = ["#e6194b", "#f032e6", "#f58231", "#9a6324"];
// Of the size: the largest displacement as it is drawn, and the longest arrow.
const DRAWN = 0.08, ARROW = 0.12, MOST_ARROWS = 24;

const $ = (id) => document.getElementById(id);
const scene = JSON.parse($("scene").textContent, (key, x) => {
  if (!x || typeof x.base64 !== "string") return x;
  const text = atob(x.base64), bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return new TYPES[x.type](bytes.buffer);
});
const dim = scene.lower.length, axes = [..."xyz"].slice(0, dim);
const sides = scene.upper.map((x, k) => x - scene.lower[k]), size = Math.max(...sides);
const frames = scene.frames ?? [], faces = scene.faces, bodies = scene.bodies;
const isElastic = frames.length > 0 && "displacement x" in frames[0].fields;
const short = (x) => String(Number(x.toPrecision(5)));
const listed = (xs, scale) => xs.map((x) => short(Math.abs(x) < 1e-6 * scale ? 0 : x)).join(",");
const inWorld = (point) => scene.lower.map((x, k) => x + point[k]);
const pointOf = (array, k) => [0, 1, 2].map((axis) => (axis < dim ? array[dim * k + axis] : 0));
let shown, hovered, picked = -1;

function fillTable(table, rows) {
  table.replaceChildren();
  for (const row of rows) {
    const line = table.insertRow();
    for (const text of row) line.insertCell().textContent = text;
  }
}

// A reader takes a vertex's number, or else a point within the solid and the body that it is in.
// A field may jump at a joint, so the nodes of other bodies do not count.
function reader(frame, name) {
  if (name === "displacement") {
    const parts = axes.map((axis) => reader(frame, `displacement ${axis}`));
    return (...at) => Math.hypot(...parts.map((read) => read(...at)));
  }
  const { low, high, surface, volume } = frame.fields[name];
  const within = (at, body) =>
    interpolate(volume, scene.nodes, sides, at, (k) => body === undefined || bodies.nodes[k] === body);
  return (at, body) => low + ((high - low) * (at.length ? within(at, body) : surface[at])) / 65535;
}

function largestMove(frame) {
  const read = reader(frame, "displacement");
  frame.largest ??= frame.fields["displacement x"].surface.reduce((x, _, k) => Math.max(x, read(k)), 0);
  return frame.largest;
}

// All instants share their colours; each mode has its own.
function colourRange(frame, name) {
  if (name === "displacement") return [0, largestMove(frame)];
  const ends = (scene.slider === "time" ? frames : [frame]).flatMap((x) => x.fields[name].ends);
  return [Math.min(...ends), Math.max(...ends)];
}

// The values at a point of a body's section that has no node near it, from its nearest rim.
function fromRim(point, segments) {
  let least = Infinity, found;
  for (const [a, b] of segments) {
    const along = [0, 1, 2].reduce((sum, k) => sum + (point[k] - a[k]) * (b[k] - a[k]), 0);
    const share = Math.min(Math.max(along / (Math.hypot(b[0] - a[0], b[1] - a[1], b[2] - a[2]) ** 2 || 1), 0), 1);
    const distance = Math.hypot(...point.map((x, k) => a[k] + share * (b[k] - a[k]) - x));
    if (distance < least) [least, found] = [distance, a.map((x, k) => point[k] ?? x + share * (b[k] - x))];
  }
  return found;
}

// Rows of a place, a value and a displacement; the triangles between them; and for each of those
// its body, and the facet of the scene that it is a part of, or -1 on the section.
function cutSurface(row) {
  const rows = Array.from({ length: scene.vertices.length / dim }, (_, k) => row(pointOf(scene.vertices, k), k));
  const bodyOf = (facet) => bodies?.owners[facet];
  const visible = [...Array(scene.facets.length / dim).keys()].filter((t) => isBodyShown(bodyOf(t)));
  const corners = [];
  for (const t of visible) for (let k = 0; k < dim; k++) corners.push(scene.facets[dim * t + k]);
  let found = { rows, triangles: corners, parents: [...visible.keys()], segments: [] }, axis = 2, at = 0, side = 0;
  $("place").textContent = "";
  if (dim === 2) {
    const segments = visible.map((_, t) => [rows[corners[2 * t]], rows[corners[2 * t + 1]], t]);
    found = { rows, triangles: [], parents: [], segments };
  } else if ($("axis").value) {
    [axis, side] = $("axis").value.split(",").map(Number);
    at = Number($("cut").value) * sides[axis];
    found = clip(rows, corners, axis, side, at);
    $("place").textContent = `${axes[axis]} = ${listed([scene.lower[axis] + at], size)}`;
  }
  found.plane = [axis, side, at];
  found.keeps = (point) => side * (point[axis] - at) <= 0;
  found.firstOfSection = found.rows.length;
  found.parents = found.parents.map((t) => visible[t]);
  found.bodies = found.parents.map(bodyOf);
  const [u, v] = [0, 1, 2].filter((k) => k !== axis), outlines = new Map();
  for (const segment of found.segments) {
    const body = bodyOf(visible[segment[2]]);
    (outlines.get(body) ?? outlines.set(body, []).get(body)).push(segment);
  }
  for (const [body, segments] of outlines) {
    for (const quad of fill(segments, u, v, size)) {
      const n = found.rows.length;
      for (const corner of quad) {
        const point = [at, at, at];
        [point[u], point[v]] = corner;
        const values = row(point, point, body);
        found.rows.push(values.some(Number.isNaN) ? fromRim(point, segments) : values);
      }
      found.triangles.push(n, n + 1, n + 2, n, n + 2, n + 3);
      found.parents.push(-1, -1);
      found.bodies.push(body, body);
    }
  }
  return found;
}

function faceOf(triangle) {
  return faces?.owners[shown.parents[triangle]] ?? -1;
}

// An assembly is coloured by body, and a single part by the kind of each face.
function tints() {
  const hole = new Set(picked < 0 ? [] : faces.holes[faces.numbers[picked]]);
  return Float32Array.from({ length: shown.triangles.length / 3 }, (_, t) => {
    const k = faceOf(t), shade = k < 0 ? 0 : (faces.numbers[k] * 0.618034) % 1;
    if (k >= 0 && (k === picked || hole.has(faces.numbers[k]))) return k === picked ? 1 : 0.95;
    if (bodies) return bodyTint(shown.bodies[t], shade);
    return k < 0 ? 0 : [0.03, 0.35, 0.65][Math.min(faces.kinds[k], 2)] + 0.25 * shade;
  });
}

function columns(points) {
  const column = (k) => points.map((p) => (p ? p[k] + (scene.lower[k] ?? 0) : null));
  return { x: column(0), y: column(1), z: column(2) };
}

// Three strokes, outside the solid where the load's side is known.
function arrowAt(tip, way) {
  const across = Math.abs(way[0]) + Math.abs(way[1]) > 1e-3 * Math.abs(way[2]) ? [-way[1], way[0], 0] : [1, 0, 0];
  const scale = (0.1 * Math.hypot(...way)) / Math.hypot(...across);
  const back = (along, aside) => tip.map((x, k) => x - along * way[k] + aside * scale * across[k]);
  return [back(1, 0), tip, null, back(0.25, 1), tip, back(0.25, -1), null];
}

function markTraces(mark, moved) {
  const kept = [...Array(mark.points.length / dim).keys()].filter((k) => shown.keeps(pointOf(mark.points, k)));
  const points = kept.map((k) => moved(pointOf(mark.points, k)));
  const arrows = mark.arrows.length ? kept.map((k) => pointOf(mark.arrows, k)) : [];
  const longest = Math.max(...arrows.map((x) => Math.hypot(...x))), stride = Math.ceil(arrows.length / MOST_ARROWS);
  const strokes = arrows.flatMap((way, k) =>
    k % stride || !Math.hypot(...way) ? [] : arrowAt(points[k], way.map((x) => (x * ARROW * size) / longest)));
  const common = { type: "scatter3d", hoverinfo: "skip" };
  return [
    { ...common, ...columns(points), mode: "markers", marker: { size: 2.5, color: mark.colour } },
    { ...common, ...columns(strokes), mode: "lines", line: { width: 4, color: mark.colour } },
  ];
}

function fieldText() {
  const unit = scene.units[$("field").value.split(" ")[0]];
  return [$("field").selectedOptions[0].textContent, unit ? ` ${unit}` : ""];
}

function meshTrace(points, triangles) {
  const corner = (k) => Uint32Array.from({ length: triangles.length / 3 }, (_, t) => triangles[3 * t + k]);
  return {
    type: "mesh3d", ...columns(points), i: corner(0), j: corner(1), k: corner(2), visible: triangles.length > 0,
    flatshading: true, hoverinfo: "none", color: "#a9b8c9", lightposition: { x: 1e4, y: 2e4, z: 5e4 },
    lighting: { ambient: dim === 2 ? 1 : 0.6, diffuse: dim === 2 ? 0 : 0.55, specular: 0, fresnel: 0,
      facenormalsepsilon: 0, vertexnormalsepsilon: 0 },
  };
}

function byFacet(intensity, colorscale) {
  return { intensity, intensitymode: "cell", colorscale, cmin: 0, cmax: 1, showscale: false };
}

const showsField = () => frames.length > 0 && $("field").value !== "bodies";

function draw() {
  const frame = frames[$("frame").value], name = $("field").value;
  const read = showsField() ? reader(frame, name) : () => 0;
  const moves = isElastic ? axes.map((axis) => reader(frame, `displacement ${axis}`)) : [];
  let factor = 0;
  if (isElastic) {
    factor = Number(((Number($("deform").value) * DRAWN * size) / (largestMove(frame) || 1)).toPrecision(2));
    $("factor").textContent = `displacements \u00d7 ${factor}`;
  }
  const row = (point, ...at) => [...point, read(...at), ...moves.map((move) => move(...at))];
  const moved = (x) => [0, 1, 2].map((k) => x[k] + factor * (x[4 + k] ?? 0));
  const movedPoint = (point) => moved(row(point, point));
  shown = cutSurface(row);
  const mesh = meshTrace(shown.rows.map(moved), shown.triangles), traces = [mesh];
  $("label").textContent = frame?.label ?? "";
  $("legend").textContent = "";
  if (showsField()) {
    const [cmin, cmax] = colourRange(frame, name), [label, unit] = fieldText();
    Object.assign(mesh, { intensity: shown.rows.map((x) => x[3]), colorscale: "Viridis", cmin, cmax,
      colorbar: { len: 0.75, thickness: 16, exponentformat: "e" } });
    $("legend").textContent = unit ? `${label},${unit}` : label;
  } else if (faces || bodies) {
    Object.assign(mesh, byFacet(tints(), bodies ? BODY_SCALE : TINTS));
  }
  $("joint-list").hidden = !$("joints").checked;
  if ($("joints").checked) {
    // The joints lie within the solid, which is therefore drawn as glass.
    if (dim === 3) Object.assign(mesh, { opacity: 0.12, hoverinfo: "skip" });
    traces.push(jointTrace(movedPoint));
  }
  for (const mark of scene.marks ?? []) if (mark.box.checked) traces.push(...markTraces(mark, movedPoint));
  // With no trace at all, plotly would drop the scene and its camera.
  if (!mesh.visible) traces.push({ type: "scatter3d", ...columns([[0, 0, 0]]), opacity: 0, hoverinfo: "skip" });
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["orbitRotation", "tableRotation", "pan3d", "resetCameraDefault3d", "toImage"]] };
  return Plotly.react("plot", traces, layout(), config);
}

// The ranges are fixed, so that the view stays put when the part is cut or deformed.
function layout() {
  const margin = (isElastic ? 3 * DRAWN + ARROW : 0.02) * size, view = { aspectmode: "manual", aspectratio: {} };
  [..."xyz"].forEach((axis, k) => {
    const range = [(scene.lower[k] ?? 0) - margin, (scene.upper[k] ?? 0) + margin];
    view[`${axis}axis`] = { range, visible: k < dim, showspikes: false, showbackground: false };
    view.aspectratio[axis] = ((dim === 2 ? 1.3 : 1.2) * (range[1] - range[0])) / size;
  });
  const reach = 1.05 + (0.35 * Math.hypot(...sides)) / size;
  view.camera = dim === 2 ? { eye: { x: 0, y: 0, z: 2.2 }, up: { x: 0, y: 1, z: 0 } }
    : { eye: { x: 0.85 * reach, y: -1.05 * reach, z: 0.8 * reach } };
  view.dragmode = dim === 2 ? "pan" : "turntable";
  return { scene: view, uirevision: 1, showlegend: false, margin: { l: 0, r: 0, t: 0, b: 0 } };
}

// With colours by facet plotly names a triangle, and otherwise a vertex.
function probe(event) {
  hovered = event.points[0].pointNumber;
  let texts;
  if (!showsField() && (faces || bodies)) {
    texts = [faceOf(hovered) >= 0 && `face ${faces.numbers[faceOf(hovered)]}`, bodies?.names[shown.bodies[hovered]]];
  } else {
    const row = shown.rows[hovered], [label, unit] = frames.length ? fieldText() : [];
    const sign = hovered < shown.firstOfSection ? "=" : "\u2248";
    texts = [`${label ? `${label} ${sign} ${short(row[3])}${unit} ` : ""}at (${listed(inWorld(row), size)})`];
    if (bodies) texts.push(bodies.names[shown.bodies[Math.floor(shown.triangles.indexOf(hovered) / 3)]]);
  }
  $("probe").textContent = texts.filter(Boolean).join(", ");
}

function pickFace(k) {
  const [area, radius, ...rest] = faces.measures.slice(8 * k, 8 * k + 8), number = faces.numbers[k];
  const kind = KINDS[faces.kinds[k]], unit = scene.unit ? ` ${scene.unit}` : "", hole = faces.holes[number];
  const rows = [["number", number], ["kind", kind], ["area", short(area) + (unit && `${unit}\u00b2`)]];
  if (bodies) rows.push(["body", bodies.names[bodies.owners[faces.owners.indexOf(k)]]]);
  rows.push(["center", listed(rest.slice(0, 3), size)]);
  if (kind === "plane" || radius) rows.push([radius ? "axis" : "normal", listed(rest.slice(3), 1)]);
  if (radius) rows.push(["radius", short(radius) + unit]);
  if (hole?.length > 1) rows.push(["whole hole", `faces ${hole.join(", ")}`]);
  fillTable($("face"), rows);
  $("words").value = `${radius ? "hole" : "face"}(${number})`;
  $("python").value = `part.faces[${number}]${radius ? ".hole" : ""}`;
  picked = k;
  Plotly.restyle("plot", { intensity: [tints()] }, 0);
}

function pickPoint(row) {
  const place = listed(inWorld(row), size), radius = short(Number((size / 20).toPrecision(2)));
  fillTable($("face"), [["point", place]]);
  $("words").value = `sphere(${place},${radius})`;
  $("python").value = `gm.Sphere([${place}], ${radius})`;
}

function setUpFields() {
  const names = Object.keys(frames[0].fields), texts = { von_mises: "von Mises stress", gradient: "|gradient|" };
  if (isElastic) names.splice(names.indexOf("displacement x"), 0, "displacement");
  if (bodies) names.push("bodies");
  for (const name of names) $("field").add(new Option(texts[name] ?? name.replace("_", " "), name));
  if (scene.slider === "mode") $("field").value = "displacement";
  $("frame").max = frames.length - 1;
  $("frame").value = scene.slider === "time" ? frames.length - 1 : 0;
  $("slider").textContent = scene.slider;
  const counts = [0, 0];
  for (const mark of scene.marks) {
    const colours = mark.is_held ? HELD : LOADED, label = document.createElement("label");
    label.style.color = mark.colour = colours[counts[Number(mark.is_held)]++ % colours.length];
    mark.box = Object.assign(document.createElement("input"), { type: "checkbox", checked: true });
    label.append(mark.box, ` ${mark.name}`);
    $("marking").append(label);
  }
}

async function start() {
  document.title = $("title").textContent = scene.title;
  fillTable($("report"), scene.report);
  if (frames.length) setUpFields();
  if (bodies) setUpBodies();
  const sections = { picking: !frames.length, colouring: frames.length, stepping: frames.length > 1,
    assembling: bodies, deforming: isElastic, cutting: dim === 3, marking: scene.marks?.length };
  for (const [id, isShown] of Object.entries(sections)) $(id).hidden = !isShown;
  await draw();
  let pressed, isWaiting = false;
  document.querySelector("aside").addEventListener("input", (event) => {
    if (event.target.id === "cut" && !$("axis").value) $("axis").value = "1,-1";
    if (isWaiting) return;
    isWaiting = true;
    requestAnimationFrame(() => { isWaiting = false; hovered = undefined; draw(); });
  });
  for (const id of ["words", "python"]) $(id).addEventListener("focus", () => $(id).select());
  $("plot").on("plotly_hover", probe);
  $("plot").on("plotly_unhover", () => { hovered = undefined; $("probe").textContent = ""; });
  $("plot").addEventListener("pointerdown", (event) => (pressed = [event.x, event.y, hovered]), true);
  $("plot").addEventListener("pointerup", (event) => {
    const [x, y, at = hovered] = pressed ?? [];
    if (frames.length || at === undefined || !(Math.hypot(event.x - x, event.y - y) < 4)) return;
    if (!faces) pickPoint(shown.rows[at]);
    else if (faceOf(at) >= 0) pickFace(faceOf(at));
  }, true);
  document.body.dataset.ready = "yes";
}

start();
