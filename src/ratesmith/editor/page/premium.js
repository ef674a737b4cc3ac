// The premium's settings. Each change is an edit, like any other.

import { byId, html } from "./dom.js";

// Each setting's label, whether it is typed as a percentage, and what an empty box means if it may be left so.
const SETTINGS = {
  selected_change: ["Selected change", true, "as indicated"],
  claims_handling: ["Claims handling, of the claims", true],
  reinsurance: ["Reinsurance", false],
  fixed_expense: ["Fixed expenses", false],
  variable_expense: ["Variable expenses, of the premium", true],
  profit: ["Target profit, of the premium", true],
  minimum: ["Minimum premium", false],
  cap: ["Cap on a renewal's rise", true, "none"],
  collar: ["Collar on a renewal's fall", true, "none"],
};

function build(state, set) {
  const field = ([key, [label, isShare, empty]]) => {
    const onchange = ({ target }) =>
      set(key, target.value === "" ? (empty ? null : 0) : Number((target.valueAsNumber / (isShare ? 100 : 1)).toPrecision(12)));
    return html("label", {}, html("span", {}, label), html("input", { name: key, type: "number", step: "any", placeholder: empty, onchange }), isShare ? "%" : "");
  };
  const onchange = ({ target }) => set("ceiling", target.checked ? "new_business" : null);
  return [
    html("p", { class: "note" }, `Amounts are for ${state.unit}. The level is solved again after each change.`),
    ...Object.entries(SETTINGS).map(field),
    html("label", {}, html("span", {}, "No renewal above the new-business price"), html("input", { name: "ceiling", type: "checkbox", onchange })),
  ];
}

export function drawPremium(state, set) {
  const holder = byId("premium");
  if (!state.premium) return;
  if (!holder.firstChild) holder.append(...build(state, set));
  for (const input of holder.querySelectorAll("input")) {
    const value = state.premium[input.name];
    if (input.name === "ceiling") input.checked = Boolean(value);
    else input.value = value === null ? "" : Number((value * (SETTINGS[input.name][1] ? 100 : 1)).toPrecision(12));
  }
}
