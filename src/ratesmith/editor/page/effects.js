// What the edits do, and the list of those that are not yet saved.

import { byId, change, html, money, share, svg } from "./dom.js";

const figures = (pairs) =>
  html("dl", {}, pairs.filter(([, value]) => value).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));

function spread(bands) {
  const most = Math.max(...bands.map((band) => band.exposure_share));
  const bar = (band, at) => {
    const tall = (34 * band.exposure_share) / most;
    const look = band.lower > 0 ? "rise" : band.upper < 0 ? "fall" : "level";
    const edge = at > 0 && svg("text", { x: 27 * at, y: 60, "text-anchor": "middle" }, String(Math.round(100 * band.lower)));
    return [
      svg("rect", { class: look, x: 27 * at + 1, y: 47 - tall, width: 25, height: tall }, svg("title", {}, `${band.band}: ${share(band.exposure_share)}`)),
      band.exposure_share >= 0.005 && svg("text", { x: 27 * at + 13, y: 44 - tall, "text-anchor": "middle" }, `${Math.round(100 * band.exposure_share)}%`),
      edge,
    ];
  };
  const label = bands.filter((band) => band.n_obs).map((band) => `${band.band}: ${share(band.exposure_share)}`).join(", ");
  return svg("svg", { class: "spread", viewBox: "0 0 297 64", role: "img", "aria-label": label }, bands.map(bar));
}

function changes(title, found) {
  if (!found) return [];
  if (found.rise < 5e-5 && found.fall > -5e-5) return [html("h3", {}, title), html("p", { class: "note" }, "No one's price changes.")];
  const mover = (level) => html("tr", {}, html("th", { scope: "row" }, `${level.feature} ${level.level}`), html("td", {}, change(level.change)));
  return [
    html("h3", {}, title, html("small", {}, ` ${change(found.fall)} to ${change(found.rise)}`)),
    spread(found.spread),
    html("table", { class: "movers" }, html("tbody", {}, found.movers.map(mover))),
  ];
}

export function drawEffects({ effects }) {
  const { premium, failures } = effects;
  const moved = effects.base_rate / effects.base_rate_before - 1;
  const failure = (check) => html("p", { class: check.is_gate ? "error" : "flag" }, html("b", {}, `${check.is_gate ? "Gate fails" : "Flag"}: ${check.title}. `), check.message);
  byId("effects").replaceChildren(
    figures([
      ["Base rate", money(effects.base_rate) + (Math.abs(moved) >= 5e-4 ? ` (${change(moved)})` : "")],
      ["Accuracy given up", share(effects.given_up)],
      ["Average premium", money(premium?.average)],
      ["Loss ratio, profit", premium && `${share(premium.loss_ratio)}, ${share(premium.profit)}`],
      ["Indicated change", change(premium?.indicated)],
      ["Change in the rates", change(premium?.selected)],
    ]),
    ...(failures.some((check) => check.is_gate) ? [] : [html("p", { class: "clear" }, "No gate fails.")]),
    ...failures.map(failure),
    ...changes("Who pays for the edits", effects.from_opened),
    ...changes(premium ? "Against what is paid now" : "Against the live tariff", effects.from_today),
    html("p", { class: "note" }, `Changes are for ${effects.book}. Accuracy is the share of the fitted tables' gain over a flat rate.`),
  );
}

export function drawEdits(state, sign) {
  const item = (edit, number) => {
    const placeholder = number ? "Reason, if not as above" : "Reason";
    const onchange = ({ target }) => sign(number, target.value);
    return html("li", {}, edit.title, html("input", { value: edit.reason, placeholder, "aria-label": `Reason for: ${edit.title}`, maxlength: 1000, onchange }));
  };
  const list = byId("edits");
  list.replaceChildren(...state.edits.map(item));
  list.scrollTop = list.scrollHeight;
  byId("saving").querySelector("h3").textContent = state.edits.length ? `To be saved in ${state.file}` : "No unsaved edits";
  byId("save").disabled = state.is_saved;
  byId("amending").hidden = !state.is_saved;
  byId("out").hidden = state.out === null;
  byId("out").value = state.out ?? "";
}
