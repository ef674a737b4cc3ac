// A located factor's edited relativities, each at its place. Click a place, or drag a box round several.

import { byId, html, ratio, shade, svg } from "./dom.js";

const [SIDE, EDGE, MOST_PLACES] = [270, 10, 4000];

// The range of all but the strays, so that one place overseas does not shrink the map to a dot.
function frame(values) {
  const sorted = [...values].sort((a, b) => a - b);
  const stray = Math.floor(sorted.length / 200);
  return [sorted[stray], sorted.at(-1 - stray)];
}

export function drawMap(view, selection) {
  const holder = byId("map");
  holder.hidden = !view.places.length;
  if (holder.hidden) return;
  const places = [...view.places].sort((a, b) => view.exposure[b[0]] - view.exposure[a[0]]).slice(0, MOST_PLACES);
  const [[south, north], [west, east]] = [1, 2].map((part) => frame(places.map((place) => place[part])));
  const narrowing = Math.cos(((south + north) / 2) * (Math.PI / 180));
  const scale = (SIDE - 2 * EDGE) / Math.max(north - south, (east - west) * narrowing, 1e-6);
  const dots = places.map(([at, latitude, longitude]) => ({
    at,
    cx: SIDE / 2 + (longitude - (west + east) / 2) * narrowing * scale,
    cy: SIDE / 2 - (latitude - (south + north) / 2) * scale,
  }));
  const [low, high] = frame(dots.map(({ at }) => Math.log(view.edited[at])));
  const [middle, reach] = [(low + high) / 2, Math.max((high - low) / 2, 0.05)];

  const box = svg("rect", { class: "box" });
  const onpointerdown = (start) => {
    start.preventDefault();
    const { left, top } = map.getBoundingClientRect();
    const corners = (event) => [[start.clientX - left, event.clientX - left], [start.clientY - top, event.clientY - top]].map((ends) => ends.sort((a, b) => a - b));
    const follow = (event) => {
      const [[x, right], [y, bottom]] = corners(event);
      for (const [name, value] of Object.entries({ x, y, width: right - x, height: bottom - y })) box.setAttribute(name, value);
    };
    const finish = (event) => {
      window.removeEventListener("pointermove", follow);
      const [[x, right], [y, bottom]] = corners(event);
      const inside = dots.filter(({ cx, cy }) => cx > x - 4 && cx < right + 4 && cy > y - 4 && cy < bottom + 4);
      const kept = event.shiftKey || event.ctrlKey ? selection.chosen : [];
      selection.chosen = new Set([...kept, ...inside.map(({ at }) => at)]);
      selection.cursor = inside[0]?.at ?? null;
      selection.onChange();
      byId("levels").firstChild.focus();
    };
    window.addEventListener("pointermove", follow);
    window.addEventListener("pointerup", finish, { once: true });
  };
  const r = Math.min(6, Math.max(1.5, SIDE / Math.sqrt(dots.length) / 4));
  const dot = ({ at, cx, cy }) =>
    svg("circle", { cx, cy, r, fill: shade(Math.log(view.edited[at]) - middle, reach), class: selection.chosen.has(at) && "chosen" },
      svg("title", {}, `${view.levels[at]}: ${ratio(view.edited[at])}`));
  const map = svg("svg", { width: SIDE, height: SIDE, role: "img", "aria-label": `A map of ${view.factor}`, onpointerdown }, dots.map(dot), box);
  const [cheap, dear] = [-reach, reach].map((end) => Math.exp(middle + end).toFixed(2));
  holder.replaceChildren(html("p", { class: "key" }, `Blue is ${cheap} and red ${dear}. Drag to select.`), map);
}
