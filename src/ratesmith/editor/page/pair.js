// A two-way table as a shaded grid.

import { byId, html, ratio, shade } from "./dom.js";

export function drawPair(view) {
  const reach = view.cells.flat().reduce((most, value) => Math.max(most, Math.abs(Math.log(value))), 0.05);
  const cell = (value) => {
    const drawn = html("td", {}, ratio(value));
    drawn.style.background = shade(Math.log(value), 2 * reach);
    return drawn;
  };
  const [down, across] = view.pair;
  byId("pair").replaceChildren(
    html("p", { class: "note" }, `${down} down, and ${across} across. This multiplies their one-way tables, which are the ones to edit.`),
    html("div", { class: "scrolls", tabindex: 0 },
      html("table", {},
        html("thead", {}, html("tr", {}, html("th"), view.across.map((label) => html("th", {}, label)))),
        html("tbody", {}, view.down.map((label, at) => html("tr", {}, html("th", { scope: "row" }, label), view.cells[at].map(cell)))))),
  );
}
