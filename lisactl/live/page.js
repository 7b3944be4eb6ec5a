// The page computes nothing. It sends what the user does, and shows each view that comes back.
"use strict";
const $ = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const plots = {}; // by element: Bokeh's document, and its views
const framed = {}; // by plot: what its ranges were last set for
let socket, view, figures;
let queue = [], waiting = false, gestures = 0;

// One message is under way at a time. Of a drag's waiting values, only the newest is kept.
function send(message) {
  if (message.gesture && queue.at(-1)?.gesture === message.gesture) queue.pop();
  queue.push(message);
  flush();
}
function flush() {
  if (waiting || !queue.length || socket.readyState !== WebSocket.OPEN) return;
  waiting = true;
  document.body.setAttribute("aria-busy", "true");
  socket.send(JSON.stringify(queue.shift()));
}
const newGesture = () => `${performance.timeOrigin}/${++gestures}`;

async function receive(message) {
  if (message.fields) await show((view = message));
  if (message.failure) put("refusal", `That failed: ${message.failure}`);
  if ("job" in message) showJob(message.job);
  if (!message.answer) return;
  waiting = false;
  flush();
  if (!waiting) document.body.setAttribute("aria-busy", "false");
}

function put(id, text) {
  $(id).textContent = text;
  $(id).hidden = !text;
}

async function show(view) {
  for (const name of ["bode", "nyquist", "nichols", "step"]) $(name).hidden = name !== view.plot;
  await Promise.all([embed(view.plot), embed("budget")]);
  for (const id of [view.plot, "budget"]) fill(id, view.sources, view.frames);

  document.title = `${view.unsaved ? "• " : ""}${view.name}: lisactl`;
  $("name").textContent = view.name;
  $("file").textContent = (view.file ?? "shipped") + (view.unsaved ? ", not saved" : "");
  $("verdict").textContent = view.verdict.text;
  $("verdict").className = view.verdict.kind;
  for (const [id, html] of Object.entries(view.panels)) $(id).innerHTML = html; // escaped by the server
  for (const [id, { chosen, among }] of Object.entries(view.choices)) {
    if ([...$(id).options].map((o) => o.value).join() !== among.join())
      $(id).replaceChildren(...among.map((name) => new Option(name)));
    $(id).value = chosen;
  }
  $("modes").hidden = view.choices.mode.among.length < 2;
  for (const [id, can] of Object.entries(view.can)) $(id).disabled = !can;
  for (const button of all("[data-plot]")) button.ariaPressed = button.dataset.plot === view.plot;
  $("loop").textContent = `Loop ${view.loop}`;
  $("pin").ariaPressed = view.pinned;
  $("freeze").checked = view.frozen;
  $("outside").hidden = !view.outside || Boolean(view.outside_fault);
  put("refusal", view.refusal || (view.outside_fault && `The page shows the last good design. ${view.outside_fault}`));
  const notes = [view.notice, ...view.notes].filter(Boolean);
  $("notes").replaceChildren(...notes.map((text) => Object.assign(document.createElement("p"), { textContent: text })));
  showFields(view.fields);
  placeHandle();
}

async function embed(id) {
  if (plots[id]) return;
  const views = await Bokeh.embed.embed_item(figures[id], id);
  plots[id] = { views, models: [...views.roots[0].model.document.all_models] };
  if (id === "bode") views.get_one(named("bode", "gain")).repainted.connect(placeHandle);
}
const named = (id, name) => plots[id].models.find((model) => model.name === name && model.x_range);

// A plot keeps its zoom until it is of something else.
function fill(id, sources, frames) {
  for (const model of plots[id].models) {
    const data = model.data && sources[model.name], frame = model.x_range && frames[model.name];
    if (data) {
      const column = (name) => (data[name] ?? []).map((value) => value ?? NaN);
      model.data = Object.fromEntries(Object.keys(model.data).map((name) => [name, column(name)]));
    }
    if (frame && framed[model.name] !== frame.of) {
      framed[model.name] = frame.of;
      for (const [range, ends] of [[model.x_range, frame.x], [model.y_range, frame.y]])
        if (ends) range.setv({ start: ends[0], end: ends[1], reset_start: ends[0], reset_end: ends[1] });
      if (frame.label) model.left[0].axis_label = frame.label;
    }
  }
}

function showFields(fields) {
  const rows = new Map(all(".field").map((row) => [row.dataset.key, row]));
  for (const section of ["loop", "shape", "notches", "plant"]) {
    const own = fields.filter((field) => field.section === section), parent = $(`${section}-fields`);
    if ([...parent.children].map((row) => row.dataset.key).join() !== own.map((field) => field.key).join())
      parent.replaceChildren(...own.map((field) => rows.get(field.key) ?? fieldRow(field)));
    own.forEach((field, index) => {
      const [, slider, text, refusal] = parent.children[index].children;
      if (!slider.gesture) slider.value = field.position;
      slider.ariaValueText = field.text;
      if (!text.typing && !(field.refusal && text.sent)) text.value = field.text;
      text.title = field.text;
      text.ariaInvalid = Boolean(field.refusal);
      refusal.textContent = field.refusal;
    });
  }
}

function fieldRow({ key, label, positions }) {
  const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const slider = make("input", { type: "range", max: positions, ariaLabel: `${label}, as a slider` });
  const text = make("input", { type: "text", id: key, ariaLabel: key, spellcheck: false });
  const refusal = make("p", { id: `${key}-refusal`, role: "alert" });
  text.setAttribute("aria-describedby", refusal.id);
  slider.step = positions > 100 ? 5 : 1;
  slider.oninput = () => {
    text.sent = false;
    send({ action: "set", key, position: +slider.value, gesture: (slider.gesture ||= newGesture()) });
  };
  slider.onpointerup = slider.onblur = () => (slider.gesture = null);
  text.oninput = () => (text.typing = true);
  text.onchange = () => {
    Object.assign(text, { typing: false, sent: true });
    send({ action: "set", key, text: text.value });
  };
  text.onblur = () => (text.typing = false);
  const row = make("div", { className: "field" });
  row.dataset.key = key;
  row.append(make("label", { htmlFor: key, textContent: label, title: key }), slider, text, refusal);
  return row;
}

// The crossover's handle lies over the gain plot, and goes by that plot's own scales.
const gainView = () => plots.bode.views.get_one(named("bode", "gain"));
const frequencyAt = (event) => gainView().frame.x_scale.invert(event.clientX - gainView().el.getBoundingClientRect().left);
function placeHandle() {
  const shown = view?.handle && view.plot === "bode", handle = $("handle");
  $("hint").hidden = !shown;
  if (!shown) return void (handle.hidden = true);
  const { frame } = gainView(), x = frame.x_scale.compute(view.handle.frequency), y = frame.y_scale.compute(0);
  handle.hidden = !handle.gesture && !frame.bbox.contains(x, y);
  Object.assign(handle.style, { left: `${x}px`, top: `${y}px` });
}

function showJob(job) {
  $("job").hidden = !job;
  if (!job || job.running || job.stale) $("result").close();
  if (!job) return;
  $("job").className = job.running || job.stale ? "" : job.good ? "good" : "bad";
  $("job-text").textContent = job.text;
  $("progress").value = job.share ?? 0;
  const parts = { progress: job.running, cancel: job.running, details: job.html, apply: job.apply, report: job.download };
  for (const [id, shown] of Object.entries(parts)) $(id).hidden = !shown;
  $("details").onclick = async () => {
    $("tables").innerHTML = job.html; // escaped by the server
    $("run").hidden = !job.curves;
    $("result").showModal();
    if (!job.curves) return;
    const peak = 1.1 * Math.max(...["x1", "x2", "z1"].flatMap((name) => job.curves[name].map(Math.abs)));
    await embed("run");
    fill("run", { run: job.curves }, { run: { of: job.number, x: [0, job.curves.time.at(-1)], y: [-peak, peak] } });
  };
}

function listen() {
  for (const button of all("button[data-action]"))
    button.onclick = () => send({ ...button.dataset, option: $("momentum").value });
  for (const id of ["table", "output"]) $(id).onchange = () => send({ action: "choose", [id]: $(id).value });
  $("mode").onchange = () => send({ action: "mode", mode: $("mode").value });
  $("freeze").onchange = () => send({ action: "freeze", on: $("freeze").checked });
  $("pin").onclick = () => send({ action: "pin", on: !view.pinned });
  $("close").onclick = () => $("result").close();
  $("margins").onclick = (event) => {
    const table = event.target.closest("[data-loop]")?.dataset.loop;
    if (table) send({ action: "choose", table });
  };
  $("bode").ondblclick = (event) => view.can.notch && send({ action: "notch", number: frequencyAt(event) });

  const handle = $("handle");
  const move = (number, gesture) => send({ action: "set", key: view.handle.key, number, gesture });
  handle.onpointerdown = (event) => {
    handle.gesture = newGesture();
    handle.setPointerCapture(event.pointerId);
  };
  handle.onpointermove = (event) => handle.gesture && move(frequencyAt(event), handle.gesture);
  handle.onlostpointercapture = () => (handle.gesture = null);
  handle.onkeydown = (event) => {
    const factor = { ArrowLeft: 1 / 1.03, ArrowRight: 1.03 }[event.key];
    if (factor && !waiting) move(view.handle.frequency * factor);
  };

  document.onkeydown = (event) => {
    const key = event.key.toLowerCase(), action = { s: "save", y: "redo", z: event.shiftKey ? "redo" : "undo" }[key];
    if (!action || !(event.ctrlKey || event.metaKey) || (event.target.typing && key !== "s")) return;
    event.preventDefault();
    if (event.target.typing) event.target.onchange();
    for (const slider of all("[type=range]")) slider.gesture = null;
    send({ action });
  };
}

async function start() {
  figures = await (await fetch(`figures.json${location.search}`)).json();
  socket = new WebSocket(`ws://${location.host}/socket${location.search}`);
  let shown = Promise.resolve(); // views are shown in the order in which they came
  socket.onmessage = (event) => (shown = shown.then(() => receive(JSON.parse(event.data))).catch(console.error));
  socket.onopen = () => send({ action: "look" });
  socket.onclose = () => {
    $("stopped").hidden = false;
    document.body.classList.add("stopped");
    for (const part of all("main, nav")) part.inert = true;
  };
  listen();
}
start();
