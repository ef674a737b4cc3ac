// A factor's levels as a table, and which of them are selected.

import { byId, html, ratio, whole } from "./dom.js";

const MOST_ROWS = 200;

export class Selection {
  constructor(onChange) {
    this.onChange = onChange;
    this.shown = []; // the levels that match the search, in order
    this.clear();
  }

  clear() {
    this.chosen = new Set();
    this.cursor = this.anchor = null;
  }

  get levels() {
    return [...this.chosen].sort((one, other) => one - other);
  }

  // (missing) and (other) are listed only if they have exposure, or are asked for.
  among(view, search) {
    const text = search.trim().toLowerCase();
    const wanted = (at) => (text ? view.levels[at].toLowerCase().includes(text) : at < view.ordinary || view.exposure[at] > 0);
    this.shown = [...view.levels.keys()].filter(wanted);
    if (this.shown.length > MOST_ROWS && !view.is_ordered) this.shown.sort((a, b) => view.exposure[b] - view.exposure[a]);
    const listed = new Set(this.shown);
    this.chosen = new Set([...this.chosen].filter((at) => listed.has(at)));
  }

  pick(at, { shiftKey, ctrlKey, metaKey } = {}) {
    const ends = [this.anchor, at].map((level) => this.shown.indexOf(level)).sort((a, b) => a - b);
    if (shiftKey && ends[0] >= 0) this.chosen = new Set(this.shown.slice(ends[0], ends[1] + 1));
    else if (!(ctrlKey || metaKey)) this.chosen = new Set([at]);
    else if (!this.chosen.delete(at)) this.chosen.add(at);
    if (!shiftKey || ends[0] < 0) this.anchor = at;
    this.cursor = at;
    this.onChange();
  }

  // Gives whether the key was one of the table's. Ctrl with an arrow moves without selecting.
  onKey(event) {
    const withControl = event.ctrlKey || event.metaKey;
    const now = this.shown.indexOf(this.cursor);
    const last = Math.min(this.shown.length, MOST_ROWS) - 1;
    const to = { ArrowDown: Math.min(now + 1, last), ArrowUp: Math.max(now - 1, 0), Home: 0, End: last }[event.key];
    if (last < 0) return false;
    if (to !== undefined && withControl) this.cursor = this.shown[to];
    else if (to !== undefined) this.pick(this.shown[to], event);
    else if (event.key === " ") this.pick(this.shown[Math.max(now, 0)], { ctrlKey: true });
    else if (withControl && event.key === "a") this.chosen = new Set(this.shown);
    else if (event.key === "Escape") this.chosen = new Set();
    else return false;
    this.onChange();
    return true;
  }
}

export function drawTable(view, selection) {
  const interval = (at) => (view.lower[at] === null ? "" : `${view.lower[at].toFixed(2)} to ${view.upper[at].toFixed(2)}`);
  const columns = [
    ["Exposure", (at) => whole(view.exposure[at])],
    ["Claims", (at) => whole(view.claims[at])],
    ["Actual", (at) => ratio(view.actual[at])],
    ["95% interval", interval],
    ["Fitted", (at) => ratio(view.fitted[at])],
    view.shap && ["SHAP", (at) => ratio(view.shap[at])],
    view.live && ["Live", (at) => ratio(view.live[at])],
    ["Edited", (at) => html("b", {}, ratio(view.edited[at]))],
    ["Cost / price", (at) => view.cost_to_price[at]?.toFixed(2)],
  ].filter(Boolean);
  const row = (at) =>
    html(
      "tr",
      {
        id: `level-${at}`,
        "aria-selected": String(selection.chosen.has(at)),
        class: `${at === selection.cursor ? "cursor" : ""} ${Math.abs(view.edited[at] / view.fitted[at] - 1) > 5e-4 ? "moved" : ""}`,
        onclick: (event) => selection.pick(at, event),
      },
      html("th", { scope: "row" }, view.levels[at], at === view.base && html("small", {}, " base")),
      columns.map(([, cell]) => html("td", {}, cell(at))),
    );

  const holder = byId("levels");
  if (!holder.firstChild) holder.append(html("table", { role: "grid", tabindex: 0, "aria-multiselectable": "true", "aria-label": "Levels" }));
  const table = holder.firstChild; // it is kept, so that it keeps the keyboard
  table.setAttribute("aria-activedescendant", `level-${selection.cursor}`);
  table.replaceChildren(
    html("thead", {}, html("tr", {}, html("th", {}, "Level"), columns.map(([heading]) => html("th", {}, heading)))),
    html("tbody", {}, selection.shown.slice(0, MOST_ROWS).map(row)),
  );
  table.querySelector(".cursor")?.scrollIntoView({ block: "nearest" });
  const cut = selection.shown.length > MOST_ROWS ? `, of which ${MOST_ROWS} are listed` : "";
  byId("count").textContent = `${whole(selection.shown.length)} levels${cut}. ${whole(selection.chosen.size)} selected.`;
}
