// Numbers, places and times as words.

export const signed = (value, decimals = 0) => value.toFixed(decimals).replace("-", "−");
export const dbm = (value) => `${signed(value, 1)} dBm`;
export const count = (value) => Math.round(value).toLocaleString("en");
export const clock = (time) => time.slice(11, -1);
export const dateAndClock = (time) => `${time.slice(0, 10)} ${clock(time)} UTC`;
export const dayAndClock = (time) => `${time.slice(0, 10)} ${time.slice(11, 19)}`;
export const minute = (time) => dayAndClock(time).slice(0, -3);
export const satellite = ({ name, norad_id }) => name || `NORAD ${norad_id}`;
export const wrapLon = (lon) => ((((lon + 180) % 360) + 360) % 360) - 180;

/** Rounded down and never 100, so that it claims no more than the estimate does. */
export const percent = (probability) => `${Math.min(Math.floor(probability * 100 + 1e-9), 99)}%`;

const CERTAINTY = { sure: "sure", unsure: "unsure", unnamed: "no name yet", unlisted: "likely" };
export const confidence = (certainty, chance) => [chance, CERTAINTY[certainty]].filter(Boolean).join(" · ");

function degrees(value, decimals, negative, positive) {
  const size = Math.abs(value).toFixed(decimals);
  return `${size}°${Number(size) % 180 === 0 ? "" : value < 0 ? negative : positive}`;
}

export const latitude = (lat, decimals = 2) => degrees(lat, decimals, "S", "N");
export const longitude = (lon, decimals = 2) => degrees(wrapLon(lon), decimals, "W", "E");
export const place = (lat, lon) => `${latitude(lat)} ${longitude(lon)}`;
export const vicinity = ({ lat_deg, lon_deg, error_km }) =>
  `${place(lat_deg, lon_deg)} (within ${count(Math.ceil(error_km))} km)`;

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}
