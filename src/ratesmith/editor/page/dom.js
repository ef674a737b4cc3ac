// Build elements and spell numbers. Text is only ever added as text, so a label cannot become markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== null && value !== undefined && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(2).filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const spelled = (spell) => (value) => (value === null || value === undefined ? "" : spell(value));
const grouped = (value, places) =>
  value.toLocaleString("en", { minimumFractionDigits: places, maximumFractionDigits: places });

export const whole = spelled((value) => grouped(value, 0));
export const ratio = spelled((value) => value.toFixed(3));
export const money = spelled((value) => (Math.abs(value) >= 1 ? grouped(value, 2) : value.toPrecision(4)));
export const share = spelled((value) => `${(100 * (Math.abs(value) < 5e-4 ? 0 : value)).toFixed(1)}%`);
export const change = spelled((value) => (value >= 5e-4 ? "+" : "") + share(value));

// From cheap to dear, for a log relativity of -reach to +reach.
const SHADES = ["#0b5fa5", "#4a8fc7", "#85b7dd", "#b9d4e9", "#e4e4e4", "#f5cba3", "#efa468", "#e07438", "#b8380f"];
export const shade = (log, reach) => SHADES[Math.round(4 + 4 * Math.max(-1, Math.min(1, log / reach)))];
