// The drawings: plots over time, meters and the map of a LUN.
import { html, svg } from "./dom.js";
import * as format from "./format.js";

export const historySeconds = 60;

const stretched = (name, width, height, label, ...shapes) =>
  svg("svg", { class: name, viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none", role: "img", "aria-label": label }, shapes);

// plot draws value(point[kind]) for each kind of request. Points have a time in seconds, and the newest comes last.
export function plot(title, points, kinds, value, show) {
  const newest = points.at(-1);
  const peak = Math.max(0, ...kinds.flatMap((kind) => points.map((point) => value(point[kind]))));
  const x = (point) => (100 * (1 - (newest.time - point.time) / historySeconds)).toFixed(2);
  const y = (point, kind) => (99 - (peak && (92 * value(point[kind])) / peak)).toFixed(2);
  const curve = (kind) => {
    const line = points.map((point) => `${x(point)},${y(point, kind)}`).join(" ");
    return svg("g", { class: kind }, svg("polygon", { points: `${x(points[0])},100 ${line} 100,100` }), svg("polyline", { points: line }));
  };
  return html("figure", {},
    html("figcaption", {}, title, html("small", {}, peak > 0 && `peak ${show(peak)}`)),
    stretched("plot", 100, 100, `${title} in the last minute`, newest && kinds.map(curve)),
    html("div", { class: "legend" }, kinds.map((kind) =>
      html("span", { class: kind }, `${kind} `, html("b", {}, newest ? show(value(newest[kind])) : "–")))));
}

export function meter(share, tone = "") {
  const width = 100 * Math.min(1, share || 0);
  return stretched(`meter ${tone}`, 100, 1, format.percent(share || 0), svg("rect", { width, height: 1 }));
}

// chunkMap shows equal parts of a LUN, row by row, each the darker the more of it is written.
export function chunkMap(shares, size) {
  const columns = Math.min(shares.length, 128), part = size / shares.length;
  const cell = (share, i) =>
    svg("rect", {
      x: i % columns, y: Math.floor(i / columns), width: 0.84, height: 0.84, rx: 0.15,
      class: share > 0 ? "written" : "blank", "fill-opacity": share > 0 ? (0.3 + 0.7 * share).toFixed(2) : 1,
    }, svg("title", {}, `from ${format.bytes(i * part)}: ${format.percent(share)} written`));
  const box = `0 0 ${Math.max(columns, 64)} ${Math.ceil(shares.length / columns)}`;
  return html("figure", {},
    html("figcaption", {}, "Written chunks", html("small", {}, `a square is ${format.bytes(part)}`)),
    svg("svg", { class: "map", viewBox: box, role: "img", "aria-label": "map of written chunks" }, shares.map(cell)));
}
