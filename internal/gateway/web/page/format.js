// Numbers as people read them.

const digits = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 2 : n < 100 ? 1 : 0 });

export const count = (n) => Math.round(n).toLocaleString("en");
export const percent = (share) => `${digits(100 * share)}%`;
export const times = (ratio) => `${digits(ratio)}×`;
export const date = (text) => new Date(text).toLocaleString("sv"); // which writes dates as ISO 8601 does

export function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let unit = 0;
  for (; n >= 1024 && unit < units.length - 1; unit++) n /= 1024;
  return `${digits(n)} ${units[unit]}`;
}

export function duration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1], ["ms", 1e-3], ["µs", 1e-6]];
  const [name, size] = units.find(([, size]) => seconds >= size) ?? ["s", 1];
  return `${digits(size > 1 ? Math.floor(seconds / size) : seconds / size)} ${name}`;
}
