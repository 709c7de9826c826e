// The page as a function of the gateway's status and the recent rates of its LUNs.
import { chunkMap, meter, plot } from "./charts.js";
import { html } from "./dom.js";
import * as format from "./format.js";

const badge = (text, tone = text) => html("span", { class: `badge ${tone}` }, text);
const notes = (...parts) => html("span", { class: "notes" }, parts.filter(Boolean).join(" · "));
const fact = (name, value, ...more) => html("div", {}, html("dt", {}, name), html("dd", {}, value, more));
const card = (heading, ...body) => html("section", {}, html("header", {}, heading), body);
const ratio = (part, whole, show) => (whole > 0 ? show(part / whole) : "–");
// Ages go by the daemon's clock, so they are right in a browser whose own is not, and stand still when it is gone.
const age = (time, status) => format.duration(Math.max(1, Math.round((new Date(status.time) - new Date(time)) / 1000)));
const stateBadge = (state) => badge(state === "idle" ? "not served" : state, state);

const table = (columns, rows) =>
  rows?.length > 0 && html("table", {},
    html("tr", {}, columns.map((column) => html("th", {}, column))),
    rows.map((cells) => html("tr", {}, cells.map((cell) => html("td", {}, cell)))));

function verdict(status, lost) {
  const warnings = status.warnings?.length;
  if (lost) return badge("No contact", "bad");
  if (!status.ready) return badge("Not ready", "warn");
  if (warnings) return badge(warnings === 1 ? "1 warning" : `${warnings} warnings`, status.critical?.length ? "bad" : "warn");
  return badge("All is well", "good");
}

function storeCard(store, luns) {
  const used = store.total_bytes - store.free_bytes, share = used / store.total_bytes;
  const disks = luns.filter((lun) => !lun.name.includes("@")), promised = disks.reduce((sum, lun) => sum + lun.size_bytes, 0);
  const full = disks.some((lun) => lun.stats?.full);
  return card([html("h2", {}, "Store"), store.error && badge("no answer", "bad"), full && badge("full", "bad"), notes(store.location)],
    meter(share, full || share > 0.95 ? "bad" : share > 0.85 ? "warn" : ""),
    html("dl", {},
      fact("Capacity", format.bytes(store.total_bytes)),
      fact("In use, by all tenants", format.bytes(used)),
      fact("Stored by these LUNs", format.bytes(disks.reduce((sum, lun) => sum + (lun.stats?.stored_bytes ?? 0), 0))),
      fact("Free", format.bytes(store.free_bytes)),
      store.keep_free && fact("Kept free for others", store.keep_free),
      fact("Room for a new LUN", format.bytes(store.usable_bytes)),
      fact("Size of all LUNs", format.bytes(promised))),
    table(["Member", "State", "Problem"], store.members?.map((member) =>
      [member.path, member.healthy ? badge("well", "good") : badge("missing", "bad"), member.problem])));
}

function rangeTable(health) {
  const rows = (kind, tone) => (health?.[kind] ?? []).slice(0, 10).map((r) =>
    [badge(kind, tone), format.count(r.offset_bytes), format.bytes(r.length_bytes)]);
  return table(["Data that does not read", "At byte", "Length"], [...rows("damaged", "bad"), ...rows("unreachable", "warn")]);
}

function activity(lun, rates) {
  const stats = lun.stats, both = ["read", "write"];
  return [
    html("div", { class: "plots" },
      plot("Throughput", rates, both, (rate) => rate.bytes, (n) => `${format.bytes(n)}/s`),
      plot("Requests", rates, [...both, "failed"], (rate) => rate.done, (n) => `${format.count(n)}/s`),
      plot("Mean latency", rates, [...both, "flush"], (rate) => rate.count && rate.seconds / rate.count, (n) => (n ? format.duration(n) : "–"))),
    html("dl", {},
      fact("Written", format.bytes(stats.logical_bytes)),
      fact("Stored", format.bytes(stats.stored_bytes)),
      fact("Not yet in the store", format.bytes(stats.staged_bytes)),
      stats.log_budget_bytes > 0 && fact(`Log, of ${format.bytes(stats.log_budget_bytes)}`,
        format.bytes(stats.log_bytes), meter(stats.log_bytes / stats.log_budget_bytes)),
      fact("Merge debt", format.bytes(stats.merge_debt_bytes)),
      fact("Write amplification", ratio(stats.sent_bytes, stats.writes.bytes, format.times)),
      fact("Cache hits", ratio(stats.cache_hits, stats.cache_hits + stats.cache_misses, format.percent)),
      fact("Store errors", format.count(stats.store_errors))),
    rangeTable(lun.health),
    lun.chunk_map?.length > 0 && chunkMap(lun.chunk_map, lun.size_bytes),
  ];
}

function snapshotTable(snapshots) {
  const newest = snapshots.toSorted((a, b) => new Date(b.created) - new Date(a.created)).slice(0, 10);
  const heading = newest.length < snapshots.length ? `Snapshot (the newest of ${format.count(snapshots.length)})` : "Snapshot";
  return table([heading, "Taken", "Size"], newest.map((s) => [s.name, format.date(s.created), format.bytes(s.size_bytes)]));
}

function lunCard(lun, rates, status) {
  const stats = lun.stats, active = lun.state === "active";
  return card([
    html("h2", {}, lun.name), stateBadge(lun.state),
    lun.blank && badge("new and blank", "warn"),
    stats?.full && badge("store full", "bad"),
    stats?.stalled_seconds > 0 && badge(`stalled for ${format.duration(stats.stalled_seconds)}`, "bad"),
    lun.health?.damaged?.length > 0 && badge("damaged", "bad"),
    lun.health?.unreachable_files > 0 && badge("partly unreachable", "bad"),
    notes(format.bytes(lun.size_bytes), `${format.bytes(lun.chunk_size_bytes)} chunks`,
      lun.compression !== "none" && lun.compression, lun.origin && `clone of ${lun.origin}`,
      active && (lun.read_only ? "read-only" : `write cache ${lun.write_cache ? "on" : "off"}`),
      lun.health && (lun.health.scrub_ended ? `last scrub ${age(lun.health.scrub_ended, status)} ago` : "never scrubbed"),
      lun.health?.scrubbing && "scrubbing now",
      lun.state === "standby" && `${format.duration(lun.lag_seconds)} behind`,
      !active && lun.owner && `last opened by ${lun.owner.host}`),
  ],
  stats && activity(lun, rates),
  snapshotTable(lun.snapshots ?? []));
}

function targetCard(target, sessions, status) {
  return card([
    html("h2", {}, target.name), stateBadge(target.state),
    notes(...(target.luns ?? []).map((lun) => `LUN ${lun.number} is ${lun.name}`), target.chap && "CHAP"),
  ],
  table(["Gateway", "Portal", "Role", "Lag"], target.gateways?.map((g) =>
    [g.self ? `${g.host} (this one)` : g.host, g.address, badge(g.role), g.role === "standby" && format.duration(g.lag_seconds)])),
  table(["Initiator", "From", "Logged in for"], sessions.map((s) => [s.initiator, s.address, age(s.since, status)]))
    || html("p", { class: "notes" }, "No initiator is logged in."),
  target.commands?.length > 0 && html("figure", {}, html("figcaption", {}, "To attach it"), html("pre", {}, target.commands.join("\n"))));
}

// title is what the tab says, which is all that shows of a page in the background.
export function title(status, lost) {
  const sign = lost ? "NO CONTACT: " : status.warnings?.length ? `(${status.warnings.length}) ` : "";
  return `${sign}hdfslun${status ? ` on ${status.host}` : ""}`;
}

// view returns the page. Status is the last that came, if any, and lost says why no newer one has.
export function view(status, ratesOf, lost) {
  const alarm = lost && html("p", { class: "alert bad lost", role: "alert" }, `The gateway does not answer (${lost}).`,
    status?.time && ` All on this page is old: it is from ${format.date(status.time)}.`);
  if (!status) return html("main", {}, alarm);
  const luns = status.luns ?? [], sessions = Map.groupBy(status.sessions ?? [], (session) => session.target);
  const critical = status.critical ?? [], advice = (status.warnings ?? []).filter((warning) => !critical.includes(warning));
  return html("main", { class: lost ? "old" : "live" }, alarm,
    html("header", {},
      html("img", { src: "page/icon.svg", alt: "" }), html("h1", {}, "hdfslun"), verdict(status, lost),
      notes(status.host, status.version, status.started && `up ${age(status.started, status)}`, status.portals?.join(", "))),
    html("div", {},
      critical.map((warning) => html("p", { class: "alert bad" }, warning)),
      advice.map((warning) => html("p", { class: "alert warn" }, warning))),
    storeCard(status.store, luns),
    html("h3", {}, "LUNs"), luns.map((lun) => lunCard(lun, ratesOf(lun), status)),
    html("h3", {}, "Targets"), status.targets?.map((target) => targetCard(target, sessions.get(target.name) ?? [], status)));
}
