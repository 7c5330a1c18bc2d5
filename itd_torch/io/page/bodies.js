// The bodies of an assembly and their joints: their colours, their list, and which are shown.
"use strict";

const BODY_COLOURS = ["#6f9fd8", "#e3b23c", "#6dbb8a", "#c77fb5", "#5bc0c7", "#b08968", "#9b8fd9", "#b5c45a", "#e08a8a", "#8d99a6"];
const JOINT_COLOURS = ["#e6194b", "#4363d8", "#f58231", "#3cb44b", "#911eb4", "#008080", "#f032e6", "#9a6324"];
// On the scale of bodies, the colours of a picked face and of its hole lie above this.
const PICKED_FROM = 0.94;

// A colour scale up to `top` with a band for each colour, which grows lighter towards its end.
function bands(colours, top) {
  const lighter = (hex) => `rgb(${[1, 3, 5].map((k) => Math.round(0.7 * parseInt(hex.slice(k, k + 2), 16) + 76))})`;
  return colours.flatMap((x, k) => [[(top * k) / colours.length, x], [(top * (k + 1)) / colours.length, lighter(x)]]);
}

const BODY_SCALE = [...bands(BODY_COLOURS, PICKED_FROM), [PICKED_FROM, "#ffb366"], [1, "#f2690d"]];

// The place of a body on that scale; `shade` is from 0 to 1.
function bodyTint(body, shade) {
  return (PICKED_FROM * ((body % BODY_COLOURS.length) + 0.1 + 0.8 * shade)) / BODY_COLOURS.length;
}

function swatch(colour) {
  const mark = Object.assign(document.createElement("span"), { className: "swatch" });
  mark.style.background = colour;
  return mark;
}

function jointText([first, second, area]) {
  const unit = scene.unit ? ` ${scene.unit}${dim === 3 ? "\u00b2" : ""}` : "";
  return `${bodies.names[first]} \u2013 ${bodies.names[second]}: ${Number(area.toPrecision(4))}${unit}`;
}

function setUpBodies() {
  bodies.boxes = bodies.names.map((name, k) => {
    const label = document.createElement("label");
    const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: true });
    label.append(box, swatch(BODY_COLOURS[k % BODY_COLOURS.length]), name);
    $("bodies").append(label);
    return box;
  });
  $("every").addEventListener("input", () => bodies.boxes.forEach((box) => (box.checked = $("every").checked)));
  (scene.joints?.pairs ?? []).forEach((pair, k) => {
    const line = document.createElement("div");
    line.append(swatch(JOINT_COLOURS[k % JOINT_COLOURS.length]), jointText(pair));
    $("joint-list").append(line);
  });
  $("joining").hidden = !scene.joints?.pairs.length;
}

const isBodyShown = (body) => !bodies || bodies.boxes[body].checked;

// The joints that any shown body has. `moved` takes a point to where it is drawn.
function jointTrace(moved) {
  const { pairs, vertices, facets, owners } = scene.joints;
  const points = Array.from({ length: vertices.length / dim }, (_, k) => pointOf(vertices, k));
  const areShown = pairs.map((pair) => pair.slice(0, 2).some(isBodyShown));
  areShown.forEach((isShown, k) => ($("joint-list").children[k].hidden = !isShown));
  const kept = [...owners.keys()].filter((t) => areShown[owners[t]]);
  const corners = kept.flatMap((t) => [...facets.subarray(dim * t, dim * t + dim)]);
  if (dim === 2) {
    const ends = corners.flatMap((k, n) => (n % 2 ? [moved(points[k]), null] : [moved(points[k])]));
    const color = kept.flatMap((t) => Array(3).fill(JOINT_COLOURS[owners[t] % JOINT_COLOURS.length]));
    return { type: "scatter3d", ...columns(ends), mode: "lines", line: { width: 6, color }, hoverinfo: "skip" };
  }
  const found = clip(points, corners, ...shown.plane);
  const intensity = found.parents.map((t) => ((owners[kept[t]] % JOINT_COLOURS.length) + 0.1) / JOINT_COLOURS.length);
  const mesh = meshTrace(found.rows.map(moved), found.triangles);
  return { ...mesh, ...byFacet(intensity, bands(JOINT_COLOURS, 1)), hoverinfo: "skip" };
}
