// The list of perils and factors, and the choice of one peril's model.

import { byId, html } from "./dom.js";

const groupOf = (state, model) => state.contents.find((group) => group.models.some((each) => each.model === model));
const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);

// Redraw a part of the page, and keep the keyboard's place in it.
function redraw(parent, children) {
  const at = [...parent.querySelectorAll("button")].indexOf(document.activeElement);
  parent.replaceChildren(...children);
  parent.querySelectorAll("button")[at]?.focus();
}

export function drawContents(state, place, open) {
  const words = byId("find").value.toLowerCase().split(/\s+/);
  const matches = (...texts) => words.every((word) => texts.join(" ").toLowerCase().includes(word));
  const entry = (text, isOpen, isEdited, onclick) =>
    html("button", { "aria-current": isOpen && "true", class: isEdited && "edited", title: text, onclick }, text);

  const lists = state.contents.flatMap((group) => {
    const isOpen = group === groupOf(state, place.model);
    const models = group.models.map((each) => each.model);
    const factors = group.factors.filter((factor) => matches(group.title, factor)).map((factor) => {
      const isEdited = state.overridden.some(([model, name]) => name === factor && models.includes(model));
      const model = isOpen ? place.model : models[0];
      return entry(factor, isOpen && same(place.factors, [factor]), isEdited, () => open(model, [factor]));
    });
    const pairs = group.models[0].pairs.filter((pair) => matches(group.title, ...pair)).map((pair) =>
      entry(pair.join(" × "), isOpen && same(place.factors, pair), false, () => open(models[0], pair)));
    return factors.length + pairs.length ? [html("h3", {}, group.title), ...factors, ...pairs] : [];
  });
  const premium = state.premium && matches("premium")
    ? [entry("Premium", !place.factors.length, false, () => open("", []))]
    : [];
  redraw(byId("contents"), [...premium, ...lists]);
}

export function drawModels(state, place, open) {
  const group = groupOf(state, place.model);
  const peril = group && state.contents.length > 1 ? `${group.title}: ` : "";
  byId("title").textContent = group ? peril + place.factors.join(" × ") : "Premium";
  const models = (group?.models ?? []).filter(
    (each) => place.factors.length === 1 || each.pairs.some((pair) => same(pair, place.factors)));
  const button = (each) =>
    html("button", { "aria-pressed": String(each.model === place.model), onclick: () => open(each.model, place.factors) }, each.title);
  redraw(byId("models"), models.length > 1 ? models.map(button) : []);
}
