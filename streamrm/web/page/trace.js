// Powers over time as the outline of an area, in a box from 0 to 1 each way.

const SPAN_DB = 30;

/** A power that is null or undefined has no height. `depth` places another power on the same scale. */
export function stairs(powers, alsoShown = null) {
  const top = Math.max(...powers.map((power) => power ?? -Infinity));
  const ceiling = Math.max(top, alsoShown ?? -Infinity);
  const depth = (power) => ((power ?? null) === null ? 1 : Math.min((ceiling - power) / SPAN_DB + 0.1, 1));
  const last = Math.max(powers.length - 1, 1);
  const steps = powers.map((power, index) => `V${depth(power).toFixed(3)}H${((index + 0.5) / last).toFixed(4)}`);
  return { path: `M0 1${steps.join("")}V1Z`, top, depth };
}

/** The steps for which `isHole` holds, at full height. */
export function holes(items, isHole) {
  const last = Math.max(items.length - 1, 1);
  const edge = (index) => (index / last).toFixed(4);
  return items.map((item, index) => (isHole(item) ? `M${edge(index - 0.5)} 0H${edge(index + 0.5)}V1H${edge(index - 0.5)}Z` : "")).join("");
}
