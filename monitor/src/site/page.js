// Whatever the server sends goes into the page as text, never as markup.

const PERIOD_MS = 1000;
const TIMEOUT_MS = 4000;
const MAX_KEY_LETTERS = 300;
const LOOKS = {
  drained: ["good", "✓"],
  draining: ["good", "✓"],
  "keep-journal": ["warn", "!"],
  broken: ["bad", "✕"],
  unknown: ["none", "?"],
};
const TONES = { normal: "good", running: "good", failed: "bad", halted: "bad", stopped: "bad" };

const byId = (id) => document.getElementById(id);
const whole = (amount) => Math.round(amount).toLocaleString("en");
const brief = (amount) => (amount < 10 ? String(+amount.toFixed(1)) : whole(amount));
const rate = (amount) => `${brief(amount)}/s`;
const percent = (share) => `${+(100 * share).toFixed(1)}%`;

function time(seconds) {
  if (seconds === 0) return "0 s";
  if (seconds < 1e-3) return `${brief(seconds * 1e6)} µs`;
  if (seconds < 1) return `${brief(seconds * 1e3)} ms`;
  if (seconds < 120) return `${brief(seconds)} s`;
  return seconds < 7200 ? `${brief(seconds / 60)} min` : `${brief(seconds / 3600)} h`;
}

function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${brief(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

// `line` and `second` name fields of a sample. The scale ends at `top`, or else at `least` or more.
const CHARTS = [
  { title: "Backlog", line: "pending", format: whole, least: 10, note: () => "pending writes" },
  { title: "Oldest pending write", line: "oldest", format: time, least: 2, note: () => "" },
  {
    title: "Drain rate", line: "drained", second: "written", format: rate, least: 10,
    note: (sample) => `${rate(sample.written)} written`,
  },
  {
    title: "Commit latency, median", line: "p50", second: "p99", format: time, least: 1e-5,
    note: (sample) => (sample.p99 === null ? "no writes" : `${time(sample.p99)} at p99`),
  },
  { title: "Pacing", line: "pacing", format: time, least: 1e-3, note: () => "that each write is held" },
  {
    title: "Store's time for a batch", line: "batch", format: time, least: 1e-3,
    note: (sample) => `${whole(sample.batch_changes)} changes in the last`,
  },
  {
    title: "Store's time for a load", line: "load", format: time, least: 1e-4,
    note: (sample) => (sample.load === null ? "no loads" : ""),
  },
  {
    title: "Hit ratio", line: "hit_ratio", format: percent, top: () => 1,
    note: (_, status) => `${size(status.cached_bytes)} of ${size(status.memory_bytes)} cached`,
  },
  {
    title: "Journal", line: "journal", format: size, top: (status) => status.journal_bytes,
    note: (sample, status) => `${percent(sample.journal / status.journal_bytes)} full`,
  },
];

let view = null;
let answeredAt = null;
// How many seconds back the pointer is, in every chart.
let pointed = 0;

// Leaves equal text alone, so that a selection survives and a screen reader stays quiet.
function show(element, text, tone) {
  if (element.textContent !== text) element.textContent = text;
  if (tone) element.dataset.tone = tone;
}

function roundUp(amount) {
  const unit = 10 ** Math.floor(Math.log10(amount));
  return unit * [1, 2, 5, 10].find((step) => step * unit >= amount * 0.999);
}

// The seconds that a chart spans, which grow with the history.
const span = () => Math.max(60, Math.ceil((view.samples.length - 1) / 60) * 60);
const xOf = (secondsAgo) => (1000 * (1 - secondsAgo / span())).toFixed(1);

// The unbroken stretches of a series, each as its points.
function stretches(field, top) {
  const found = [[]];
  view.samples.forEach((sample, index) => {
    const y = (100 * (1 - sample[field] / top)).toFixed(1);
    if (sample[field] === null) found.push([]);
    else found.at(-1).push([xOf(view.samples.length - 1 - index), y]);
  });
  return found.filter((points) => points.length > 0);
}

function drawChart(chart) {
  const { samples, status } = view;
  const part = (selector) => chart.element.querySelector(selector);
  const draw = (selector, paths) => part(selector).setAttribute("d", paths.join(""));
  const values = samples.flatMap((sample) => [sample[chart.line] ?? 0, sample[chart.second] ?? 0]);
  const top = chart.top?.(status) ?? roundUp(Math.max(chart.least, ...values));
  const line = (points) => `M${points.join(" ")}h0`;
  const area = (points) => `${line(points)}V100H${points[0][0]}Z`;
  draw(".line", stretches(chart.line, top).map(line));
  draw(".area", stretches(chart.line, top).map(area));
  if (chart.second) draw(".second", stretches(chart.second, top).map(line));

  const ago = Math.min(pointed, samples.length - 1);
  const sample = samples.at(-1 - ago);
  draw(".cursor", ago > 0 ? [`M${xOf(ago)} 0V100`] : []);
  chart.element.classList.toggle("has-second", typeof sample[chart.second] === "number");
  show(part("strong"), sample[chart.line] === null ? "–" : chart.format(sample[chart.line]));
  show(part(".reading span"), chart.note(sample, status));
  show(part(".top"), chart.format(top));
  show(part(".from"), `${span() / 60} min ago`);
  show(part(".to"), ago > 0 ? `showing ${ago} s ago` : "now");
}

function addChart(chart) {
  chart.element = byId("chart").content.firstElementChild.cloneNode(true);
  show(chart.element.querySelector("h3"), chart.title);
  const plot = chart.element.querySelector(".plot");
  const point = (event) => {
    if (!view) return;
    const { right, width } = plot.getBoundingClientRect();
    const share = event.type === "pointerleave" ? 0 : (right - event.clientX) / width;
    pointed = Math.max(0, Math.round(share * span()));
    CHARTS.forEach(drawChart);
  };
  plot.addEventListener("pointermove", point);
  plot.addEventListener("pointerleave", point);
  byId("charts").append(chart.element);
}

function showVerdict({ verdict, headline, explanation, bottleneck_tone: hurt = "good" }) {
  // It may be safe to stop while callers suffer, and the page must not be green then.
  const isOutweighed = hurt !== "good" && verdict !== "broken";
  const [tone, sign] = isOutweighed ? [hurt, "!"] : LOOKS[verdict];
  Object.assign(byId("verdict").dataset, { verdict, tone });
  show(byId("sign"), sign);
  show(byId("headline"), headline);
  show(byId("explanation"), explanation);
  document.title = `${headline} · ${view?.status.name || "Holdback"}`;
  const color = getComputedStyle(byId("headline")).color;
  const dot = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="-8 -8 16 16"><circle r="7" fill="${color}"/></svg>`;
  const icon = `data:image/svg+xml,${encodeURIComponent(dot)}`;
  if (byId("icon").href !== icon) byId("icon").href = icon;
}

// The header names the store already.
const withoutStore = (message) => message.replace(`${view.status.store}: `, "");

function showStates(status) {
  show(byId("name"), status.name);
  show(byId("about"), `${status.store} · ${status.policy} · journal on ${status.medium}`);
  show(byId("version"), `holdback ${status.version}`);
  show(byId("store-mode"), status.store_mode, TONES[status.store_mode] ?? "warn");
  show(byId("checkpointing"), status.checkpointing, TONES[status.checkpointing] ?? "warn");
  show(byId("dead-letters"), whole(status.dead_letters), status.dead_letters > 0 ? "bad" : "good");
  const left = status.drain_time_seconds;
  show(byId("drain-time"), left === null ? "unknown" : left > 0 && left < 1 ? "under 1 s" : time(left));
  show(byId("bottleneck"), status.bottleneck, status.bottleneck_tone);
  const room = status.time_until_full_seconds;
  show(byId("until-full"), status.journal_full ? "now" : room === null ? "not filling" : `in ${time(room)}`);
  show(byId("healable"), `the last ${time(status.retained_seconds)}`);
  show(byId("failure"), withoutStore(status.failure ?? ""));
  byId("failure").hidden = status.failure === null;
}

function showQueues(queues) {
  const list = byId("queue-list");
  byId("queues").hidden = queues.length < 2;
  while (list.children.length > queues.length) list.lastChild.remove();
  queues.forEach((queue, index) => {
    const item = list.children[index] ?? list.appendChild(document.createElement("div"));
    if (!item.firstChild) item.append(document.createElement("dt"), document.createElement("dd"));
    item.lastChild.className = "state";
    show(item.firstChild, queue.name);
    show(item.lastChild, whole(queue.pending_writes), queue.failing ? "bad" : "good");
  });
}

function showLetters(letters, total) {
  const rows = byId("letter-rows");
  byId("letters").hidden = letters.length === 0;
  show(byId("letters-shown"), total > letters.length ? `the oldest ${letters.length} of ${whole(total)}` : "");
  while (rows.rows.length > letters.length) rows.deleteRow(-1);
  letters.forEach((letter, index) => {
    const row = rows.rows[index] ?? rows.insertRow();
    const key = letter.key ?? "–";
    const written = new Date(1000 * letter.committed_unix_seconds);
    row.classList.toggle("halting", letter.halts_queue);
    [
      `${letter.sequence}${letter.halts_queue ? ", halting" : ""}`,
      written.toLocaleString([], { dateStyle: "medium", timeStyle: "medium" }),
      key.length > MAX_KEY_LETTERS ? `${key.slice(0, MAX_KEY_LETTERS)}…` : key,
      withoutStore(letter.reason),
    ].forEach((text, column) => {
      const cell = row.cells[column] ?? row.insertCell();
      cell.classList.toggle("code", column >= 2);
      show(cell, text);
    });
  });
}

async function refresh() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    view = await response.json();
    answeredAt = new Date();
  } catch {
    const last = view && `At ${answeredAt.toLocaleTimeString()} it said: ${view.status.explanation}`;
    showVerdict({ verdict: "unknown", headline: "The server does not answer", explanation: last ?? "" });
    return;
  } finally {
    setTimeout(refresh, PERIOD_MS);
  }
  showVerdict(view.status);
  showStates(view.status);
  showQueues(view.status.queues);
  showLetters(view.letters, view.status.dead_letters);
  CHARTS.forEach(drawChart);
}

CHARTS.forEach(addChart);
refresh();
