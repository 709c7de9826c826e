// Polls the gateway, and turns its counters into rates.
import { historySeconds } from "./charts.js";
import { patch } from "./dom.js";
import { title, view } from "./view.js";

const counters = { read: "reads", write: "writes", flush: "flushes" };
let status = null;
let tracks = new Map(); // for each LUN by name: its last stats, their time, and the rates so far

// advance returns a LUN's track with one more point. Counters start again when a LUN is reopened, and so does its track.
function advance(track, stats, time) {
  if (track?.stats.epoch !== stats.epoch) return { stats, time, rates: [] };
  const point = { time, failed: { done: 0 } };
  for (const [kind, key] of Object.entries(counters)) {
    const rate = (field) => Math.max(0, stats[key][field] - track.stats[key][field]) / (time - track.time);
    point[kind] = { count: rate("count"), done: Math.max(0, rate("count") - rate("errors")), bytes: rate("bytes"), seconds: rate("seconds") };
    point.failed.done += rate("errors");
  }
  return { stats, time, rates: [...track.rates.filter((old) => time - old.time <= historySeconds), point] };
}

async function refresh() {
  const reply = await fetch("status.json", { signal: AbortSignal.timeout(5000) });
  if (!reply.ok) throw new Error(`HTTP ${reply.status}`);
  status = await reply.json();
  const time = performance.now() / 1000, served = (status.luns ?? []).filter((lun) => lun.stats);
  tracks = new Map(served.map((lun) => [lun.name, advance(tracks.get(lun.name), lun.stats, time)]));
}

async function poll() {
  const lost = await refresh().catch((error) => error.message);
  setTimeout(poll, 1000);
  if (lost) tracks = new Map();
  document.title = title(status, lost);
  patch(document.querySelector("main"), view(status, (lun) => tracks.get(lun.name)?.rates ?? [], lost));
}

poll();
