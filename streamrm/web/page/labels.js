// The names of sources and watch points on the map, moved apart where they overlap; and a simulation's true centres.

import { element } from "./dom.js";

const GAP_PX = 2;

const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;

/** How far a box that pokes over the left or right edge must move. One that is wholly outside stays. */
function inward(box, frame) {
  if (box.left < frame.left && frame.left < box.right) return frame.left - box.left + GAP_PX;
  return box.left < frame.right && frame.right < box.right ? frame.right - box.right - GAP_PX : 0;
}

/** From the top of the screen down, each label drops clear of the edge and of those already placed or `fixed`. */
function spread(labels, frame, fixed) {
  labels.forEach((label) => (label.style.translate = ""));
  const boxes = labels.map((label) => [label, label.getBoundingClientRect()]);
  const placed = fixed.map((node) => node.getBoundingClientRect()).sort((a, b) => a.top - b.top);
  for (const [label, box] of boxes.sort(([, a], [, b]) => a.top - b.top)) {
    const { x, y } = box;
    box.x += inward(box, frame);
    if (box.top < frame.top && frame.top < box.bottom + box.height) box.y = frame.top + GAP_PX;
    for (const other of placed) {
      if (overlap(box, other)) box.y = other.bottom + GAP_PX;
    }
    label.style.translate = `${box.x - x}px ${box.y - y}px`;
    placed.push(box);
    placed.sort((a, b) => a.top - b.top);
  }
}

/** Each takes the first free side of its mark. With none it waits for a zoom, unless it is over its threshold. */
function placeWatchNames(container) {
  const marks = [".exceeded", ":not(.exceeded)"].flatMap((kind) => [...container.querySelectorAll(`.watch-point${kind}`)]);
  const named = marks.filter((mark) => mark.firstElementChild.offsetWidth > 0);
  named.forEach((mark) => Object.assign(mark.firstElementChild.style, { transform: "", visibility: "" }));
  const boxes = named.map((mark) => [mark, mark.getBoundingClientRect(), mark.firstElementChild.getBoundingClientRect()]);
  const taken = boxes.map(([, at]) => at);
  for (const [mark, at, { x, y, width, height }] of boxes) {
    const [across, up] = [(width + at.width) / 2 + GAP_PX, (height + at.height) / 2];
    const sides = [[0, 0], [0, -2 * up], [across, -up], [-across, -up]].map(([dx, dy]) => new DOMRect(x + dx, y + dy, width, height));
    const free = sides.find((side) => !taken.some((other) => other !== at && overlap(side, other)));
    const box = free ?? (mark.matches(".exceeded") ? sides[0] : null);
    if (box) taken.push(box);
    Object.assign(mark.firstElementChild.style, box ? { transform: `translate(${box.x - x}px, ${box.y - y}px)` } : { visibility: "hidden" });
  }
}

export function createLabels({ map, locate }) {
  const layer = L.layerGroup().addTo(map);
  let labels = [];
  const watchNames = () => [...map.getContainer().querySelectorAll(".watch-point.exceeded span")];
  function arrange() {
    placeWatchNames(map.getContainer());
    spread(labels, map.getContainer().getBoundingClientRect(), watchNames());
  }
  map.on("moveend", arrange);

  function addMark(where, icon, zIndexOffset) {
    L.marker(where, { icon: L.divIcon(icon), zIndexOffset, interactive: false, keyboard: false }).addTo(
      layer,
    );
  }

  function addLabel({ title, certainty, chance, label_at: [lon, lat] }, kind) {
    const html = element(`div.${certainty}`, element("span", title), chance ? element("small", chance) : null);
    addMark([lat, lon], { className: `label ${kind}`, html, iconSize: [0, 0] }, 1000);
    return html;
  }

  return function show({ picture, truth }) {
    layer.clearLayers();
    truth?.forEach(({ beam }) => addMark(locate(beam), { className: "true-centre", iconSize: [12, 12] }, 0));
    for (const { satellite_at: at } of picture.beams) {
      if (at) addMark([at[1], at[0]], { className: "satellite-mark", iconSize: [14, 14] }, 0);
    }
    labels = [
      ...picture.beams.map((shape) => addLabel(shape, "beam-label")),
      ...picture.transmitters.map((shape) => addLabel(shape, "transmitter-label")),
    ];
    arrange();
  };
}
