// The page draws what the server sends, and asks it for each change. It never rates.

import { drawChart } from "./chart.js";
import { drawContents, drawModels } from "./contents.js";
import { byId } from "./dom.js";
import { drawEdits, drawEffects } from "./effects.js";
import { drawMap } from "./map.js";
import { drawPair } from "./pair.js";
import { drawPremium } from "./premium.js";
import { Selection, drawTable } from "./table.js";

let state = null; // the server's last reply
let place = { model: "", factors: [] }; // the table in view. With no factors, it is the premium
let queue = Promise.resolve();
let waiting = 0;
const selection = new Selection(() => {
  drawLevels();
  focusTable();
});

function say(text, isError = false) {
  byId("message").textContent = text ?? "";
  byId("message").className = isError ? "error" : "";
}

async function send(action, body) {
  let reply;
  try {
    const response = await fetch(new URL(action, import.meta.url), {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ revision: state?.revision, author: byId("author").value, ...body }),
    });
    reply = await response.json();
  } catch {
    reply = { error: "The editor has stopped. Start it again: the edits so far are kept." };
  }
  if (reply.error) {
    byId("reload").hidden &&= !reply.changed_on_disk;
    say(reply.error, true);
    if (action === "premium") drawPremium(state, setPremium); // to put back the value that stands
    return;
  }
  if (reply.view?.factor !== state?.view?.factor) selection.clear();
  state = reply;
  byId("reload").hidden ||= action === "reload";
  if (action !== "sign") {
    say(state.said);
    draw();
  }
}

// Requests go one at a time, so that each builds on the last.
function ask(action, body = {}) {
  const asked = { ...place, ...body };
  document.body.setAttribute("aria-busy", ++waiting > 0);
  queue = queue.then(() => send(action, asked)).finally(() => document.body.setAttribute("aria-busy", --waiting > 0));
  return queue;
}

function open(model, factors) {
  place = { model, factors };
  byId("level").value = "";
  return ask("view");
}

const setPremium = (key, value) => ask("premium", { key, value });

function use(tool, amount = 0) {
  const percent = byId("percent").valueAsNumber / 100;
  const given = { set: byId("value").valueAsNumber, up: percent, down: -percent, limit: percent }[tool] ?? amount;
  if (Number.isNaN(given)) return say("Type a number first.", true);
  return ask("edit", { tool: ["up", "down"].includes(tool) ? "step" : tool, amount: given, levels: selection.levels });
}

function drawLevels() {
  const { view } = state;
  selection.among(view, byId("level").value);
  const [first] = selection.levels;
  byId("value").value = first === undefined ? "" : Number(view.edited[first].toPrecision(5));
  drawMap(view, selection);
  drawChart(view, selection, (moved) => use("step", moved));
  drawTable(view, selection);
  for (const tool of ["smooth", "rising", "falling"]) toolButton(tool).disabled = !view.is_ordered;
  toolButton("limit").disabled = !state.has_live;
}

const toolButton = (tool) => document.querySelector(`[data-tool=${tool}]`);

function draw() {
  const { view } = state;
  const shown = view?.pair ? "pair" : view ? "factor" : "premium";
  for (const part of ["factor", "pair", "premium"]) byId(part).hidden = part !== shown;
  byId("name").textContent = state.name;
  byId("undo").disabled = !state.edits.length;
  byId("redo").disabled = !state.can_redo;
  drawContents(state, place, open);
  drawModels(state, place, open);
  if (shown === "factor") drawLevels();
  else if (shown === "pair") drawPair(view);
  else drawPremium(state, setPremium);
  drawEffects(state);
  drawEdits(state, (number, reason) => ask("sign", { number, reason, factors: [] }));
}

// An edit that has no reason of its own takes that of the one before it.
async function save() {
  let reason = "";
  [...byId("edits").querySelectorAll("input")].forEach((input, number) => {
    reason = input.value.trim() || reason;
    ask("sign", { number, reason, factors: [] });
  });
  await ask("save");
}

const TABLE_KEYS = { "+": "up", "=": "up", "-": "down", s: "smooth", u: "rising", d: "falling", a: "average", l: "limit", r: "restore" };

function onKey(event) {
  const key = event.key.toLowerCase();
  const withControl = event.ctrlKey || event.metaKey;
  const isTyping = event.target.matches("input, select");
  // The table's keys work from any button too. With no focus they do not: a reason's letters could then edit.
  const isFromButton = event.target.matches("button") && !["enter", " "].includes(key);
  const isForTable = state?.view?.factor && !event.altKey && (isFromButton || event.target.closest("#levels"));
  if (withControl && key === "s") save();
  else if (isTyping) return;
  else if (withControl && (key === "z" || key === "y")) ask(key === "y" || event.shiftKey ? "redo" : "undo");
  else if (key === "/") byId("find").focus();
  else if (isForTable && key === "enter") {
    byId("value").focus();
    byId("value").select();
  } else if (isForTable && !withControl && key in TABLE_KEYS) use(TABLE_KEYS[key]);
  else if (!(isForTable && selection.onKey(event))) return;
  event.preventDefault();
}

const focusTable = () => byId("levels").querySelector("table").focus();
const onEnter = (id, act) =>
  byId(id).addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    act();
  });

document.addEventListener("keydown", onKey);
for (const button of document.querySelectorAll("[data-tool]")) button.onclick = () => use(button.dataset.tool);
for (const action of ["undo", "redo", "reload"]) byId(action).onclick = () => ask(action);
byId("find").oninput = () => drawContents(state, place, open);
byId("level").oninput = () => drawLevels();
byId("saving").onsubmit = (event) => {
  event.preventDefault();
  save();
};
byId("amend").onclick = () => {
  say("Amending, which writes every file and the pack again.");
  ask("amend", { name: byId("out").value });
};
onEnter("value", () => {
  use("set");
  focusTable();
});
onEnter("level", focusTable);
onEnter("out", () => byId("amend").click());
onEnter("find", async () => {
  byId("contents").querySelector("button")?.click();
  await queue;
  if (state.view?.factor) focusTable();
});
window.addEventListener("resize", () => state?.view?.factor && drawLevels());

await ask("view");
if (state) {
  byId("author").value = state.edits.at(-1)?.author || state.author;
  await open(state.contents[0].models[0].model, [state.contents[0].factors[0]]);
  focusTable();
}
