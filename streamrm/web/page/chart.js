// A pass's measurements as dots, against each candidate's curve. Places are percentages, so it fits any width.

import { element, svg } from "./dom.js";
import { clock, signed } from "./format.js";

const TIME_MARGIN = 0.02; // of the duration, so that the first and last dots are whole

const number = (value) => String(value).replace("-", "−");
const percentage = (value) => `${value.toFixed(2)}%`;
const dotClass = (station, chart) => `dot.station-${station < chart.stations.length ? station : "other"}`;
const key = (mark) => svg("svg.swatch", { "aria-hidden": true }, mark);

export const curveKey = (curve) =>
  key(svg(`line.curve.curve-${curve}`, { x2: "100%", y1: "50%", y2: "50%" }));

function drawPanel({ title, limits: [low, high], ticks, dots, off_scale, curves }, chart) {
  const span = Math.max(chart.duration_s, 1);
  const x = (time) => (100 * (time / span + TIME_MARGIN)) / (1 + 2 * TIME_MARGIN);
  const y = (value) => (100 * (high - value)) / (high - low);
  const dot = (kind) => (point) =>
    svg(`circle.${kind}`, { cx: percentage(x(point[0])), cy: percentage(y(point[1])), r: 2.2 });

  function line(points) {
    const path = points.map(([time, value]) => `${x(time).toFixed(2)} ${y(value).toFixed(2)}`).join("L");
    return `M${path}${points.length === 1 ? "m-1 0h2" : ""}`;
  }

  const levels = ticks.flatMap((tick) => {
    const at = percentage(y(tick));
    return [
      svg("line.rule", { x2: "100%", y1: at, y2: at }),
      svg("text.level", { x: -5, y: at }, number(tick)),
    ];
  });
  const times = chart.time_ticks_s.flatMap((tick) => {
    const at = percentage(x(tick));
    return [
      svg("line.rule", { x1: at, x2: at, y2: "100%" }),
      svg("text.time", { x: at, y: "100%", dy: 13 }, number(tick)),
    ];
  });
  const paths = curves.map((lines, curve) => svg(`path.curve.curve-${curve}`, { d: lines.map(line).join("") }));
  return element(
    "figure.panel",
    element("figcaption", title),
    svg(
      "svg.axes",
      { role: "img", "aria-label": title },
      ...levels,
      ...times,
      svg("svg.clipped", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, ...paths),
      ...dots.flatMap((points, station) => points.map(dot(dotClass(station, chart)))),
      ...off_scale.map(dot("dot.off-scale")),
    ),
  );
}

function drawKey(chart) {
  const entry = (kind, text) =>
    element("li", key(svg(`circle.${kind}`, { cx: "50%", cy: "50%", r: 3 })), element("span", text));
  return element(
    "ul.dots.detail",
    ...chart.stations.map((name, station) => entry(dotClass(station, chart), `Measured at ${name}`)),
    chart.other_stations > 0 && entry("dot.station-other", `At ${chart.other_stations} more`),
    chart.panels.some(({ off_scale }) => off_scale.length > 0) && entry("dot.off-scale", "Off the scale"),
  );
}

/** How far the samples typically lie from a candidate's curve. */
export function misfit({ misfit_db, misfit_hz }) {
  const parts = [
    misfit_db !== null && `${signed(misfit_db, 1)} dB`,
    misfit_hz !== null && `${signed(misfit_hz)} Hz`,
  ];
  return parts.some(Boolean) ? `off by ${parts.filter(Boolean).join(", ")}` : "";
}

export const drawChart = (chart) => [
  ...chart.panels.map((panel) => drawPanel(panel, chart)),
  element("p.detail.axis", `Seconds from ${clock(chart.start).slice(0, 8)} UTC`),
  drawKey(chart),
];
