// Cutting a surface by a plane, and filling the outline that is left.
"use strict";

const SECTION_ROWS = 180;

// A vertex is a row of numbers that begins with its place; the rest is interpolated with it.
// Returns the triangles that are kept, the one that each was a part of, and the cut's segments,
// each with its two ends and the triangle that it crosses.
function clip(rows, triangles, axis, side, at) {
  const kept = { rows: rows.slice(), triangles: [], parents: [], segments: [] };
  const height = (k) => side * (rows[k][axis] - at);
  const between = (a, b) => {
    const share = height(a) / (height(a) - height(b));
    return kept.rows.push(rows[a].map((x, k) => x + share * (rows[b][k] - x))) - 1;
  };
  for (let t = 0; t < triangles.length; t += 3) {
    const polygon = [], ends = [];
    for (let k = 0; k < 3; k++) {
      const a = triangles[t + k], b = triangles[t + ((k + 1) % 3)], isIn = height(a) <= 0;
      if (isIn) polygon.push(a);
      if (isIn !== height(b) <= 0) polygon.push((ends[isIn ? 0 : 1] = between(a, b)));
    }
    for (let k = 2; k < polygon.length; k++) {
      kept.triangles.push(polygon[0], polygon[k - 1], polygon[k]);
      kept.parents.push(t / 3);
    }
    if (ends.length) kept.segments.push([...ends.map((k) => kept.rows[k]), t / 3]);
  }
  return kept;
}

// Small quadrilaterals within directed segments, in the plane of the axes u and v.
function fill(segments, u, v, size) {
  const step = size / SECTION_ROWS, crossings = new Map(), quads = [];
  for (const [a, b] of segments) {
    const [low, high] = [a[v], b[v]].sort((p, q) => p - q);
    const at = (y) => a[u] + ((Math.min(Math.max(y, low), high) - a[v]) / (b[v] - a[v])) * (b[u] - a[u]);
    for (let row = Math.ceil(low / step - 0.5); (row + 0.5) * step < high; row++) {
      if (!crossings.has(row)) crossings.set(row, []);
      const [below, middle, above] = [0, 0.5, 1].map((k) => at((row + k) * step));
      crossings.get(row).push({ below, middle, above, turn: Math.sign(b[v] - a[v]) });
    }
  }
  for (const [row, found] of crossings) {
    found.sort((p, q) => p.middle - q.middle);
    let winding = 0;
    found.slice(0, -1).forEach((left, k) => {
      if (!(winding += left.turn)) return;
      const right = found[k + 1], count = Math.ceil((right.middle - left.middle) / step);
      const corner = (j, key, y) => [left[key] + (j / count) * (right[key] - left[key]), y * step];
      for (let j = 0; j < count; j++) {
        quads.push([
          corner(j, "below", row), corner(j + 1, "below", row),
          corner(j + 1, "above", row + 1), corner(j, "above", row + 1),
        ]);
      }
    });
  }
  return quads;
}

// Multilinear, in values at the nodes of an even grid from the origin to `sides`.
// Only the nodes for which `counts` holds are used; with none of those, the result is NaN.
function interpolate(values, nodes, sides, point, counts = () => true) {
  let total = 0, weights = 0;
  for (let corner = 0; corner < 1 << nodes.length; corner++) {
    let index = 0, weight = 1;
    nodes.forEach((count, axis) => {
      const place = Math.min(Math.max(point[axis] / sides[axis], 0), 1) * (count - 1);
      const cell = Math.min(Math.floor(place), count - 2), isUpper = (corner >> axis) & 1;
      index = index * count + cell + isUpper;
      weight *= isUpper ? place - cell : 1 - place + cell;
    });
    if (!counts(index)) continue;
    total += weight * values[index];
    weights += weight;
  }
  return total / weights;
}
