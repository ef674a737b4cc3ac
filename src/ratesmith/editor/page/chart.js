// A factor's relativities on a log scale. Click a level to select it, and drag its dot to move the selection.

import { byId, change, html, ratio, svg } from "./dom.js";

const MOST_LEVELS = 82;
const [HEIGHT, LEFT, TOP, BOTTOM] = [270, 40, 8, 214];
const SERIES = { actual: "Actual, with its 95% interval", shap: "SHAP", live: "Live", fitted: "Fitted", edited: "Edited" };

function ticks(low, high) {
  const choices = [0.01, 0.02, 0.05, 0.1, 0.25, 0.5].map((step) => Array.from({ length: 400 }, (_, n) => (n + 1) * step));
  choices.push(Array.from({ length: 21 }, (_, n) => 2 ** (n - 10)));
  const within = choices.map((each) => each.filter((tick) => Math.log(tick) >= low && Math.log(tick) <= high));
  return within.find((each, at) => each.length <= 7 && choices[at].at(-1) > Math.exp(high)) ?? within.at(-1);
}

function dragged(start, chart, logsPerPixel, onDrop) {
  const moved = (event) => Math.exp((start.clientY - event.clientY) * logsPerPixel) - 1;
  const follow = (event) => {
    for (const dot of chart.querySelectorAll(".handle.chosen")) dot.setAttribute("transform", `translate(0 ${event.clientY - start.clientY})`);
    chart.querySelector(".readout").textContent = change(moved(event));
  };
  const drop = (event) => {
    window.removeEventListener("pointermove", follow);
    if (Math.abs(event.clientY - start.clientY) > 2) onDrop(Number(moved(event).toFixed(3)));
  };
  window.addEventListener("pointermove", follow);
  window.addEventListener("pointerup", drop, { once: true });
}

export function drawChart(view, selection, onDrop) {
  const holder = byId("chart");
  const largest = [...selection.shown].sort((a, b) => view.exposure[b] - view.exposure[a]).slice(0, MOST_LEVELS / 2);
  const isCut = selection.shown.length > MOST_LEVELS;
  const levels = isCut ? largest.sort((a, b) => view.fitted[a] - view.fitted[b]) : selection.shown;
  const width = holder.clientWidth;
  const slot = (width - LEFT - 8) / Math.max(levels.length, 1);
  const series = Object.keys(SERIES).filter((name) => view[name]);

  // The curves set the scale. A noisy actual that lies beyond it is an arrow at the edge.
  const logs = series.slice(1).flatMap((name) => levels.map((at) => view[name][at])).filter(Boolean).map(Math.log);
  const margin = 0.1 + 0.15 * (Math.max(0, ...logs) - Math.min(0, ...logs));
  const [low, high] = [Math.min(0, ...logs) - margin, Math.max(0, ...logs) + margin];
  const x = (n) => LEFT + slot * (n + 0.5);
  const y = (value) => BOTTOM - (BOTTOM - TOP) * Math.min(1, Math.max(0, (Math.log(Math.max(value, 1e-9)) - low) / (high - low)));
  const most = Math.max(...levels.map((at) => view.exposure[at]), 1e-9);

  const grid = ticks(low, high).map((tick) => [
    svg("path", { class: Math.abs(tick - 1) < 1e-9 ? "one" : "grid", d: `M${LEFT} ${y(tick)}H${width}` }),
    svg("text", { x: LEFT - 5, y: y(tick) + 4, "text-anchor": "end" }, String(Number(tick.toPrecision(3)))),
  ]);
  const slanted = Math.max(0, ...levels.map((at) => view.levels[at].length)) * 6.5 > slot;
  const columns = levels.map((at, n) => {
    const tall = (55 * view.exposure[at]) / most;
    const label = view.levels[at].length > 14 ? `${view.levels[at].slice(0, 13)}…` : view.levels[at];
    const where = { x: x(n), y: BOTTOM + 13, "text-anchor": slanted ? "end" : "middle" };
    return [
      svg("rect", { class: "exposure", x: x(n) - slot * 0.35, y: BOTTOM - tall, width: slot * 0.7, height: tall }),
      svg(
        "rect",
        { class: selection.chosen.has(at) ? "slot chosen" : "slot", x: x(n) - slot / 2, y: TOP, width: slot, height: BOTTOM - TOP, onclick: (event) => selection.pick(at, event) },
        svg("title", {}, `${view.levels[at]}: ${ratio(view.edited[at])}`),
      ),
      n % Math.ceil(15 / slot) === 0 && svg("text", { ...where, transform: slanted && `rotate(-35 ${where.x} ${where.y})` }, label),
    ];
  });
  const whiskers = levels.map((at, n) => (view.lower[at] === null ? "" : `M${x(n)} ${y(view.lower[at])}V${y(view.upper[at])}`));
  const marks = series.map((name) => {
    const points = levels.map((at, n) => ({ at, cx: x(n), value: view[name][at] })).filter((point) => point.value !== null);
    const joined = points.filter((point) => point.at < view.ordinary).map((point) => `${point.cx} ${y(point.value)}`);
    const dot = ({ at, cx, value }) => {
      const beyond = Math.log(value) > high ? -1 : Math.log(value) < low ? 1 : 0;
      if (name === "actual" && beyond) return svg("polygon", { points: `${cx - 4},${y(value)} ${cx + 4},${y(value)} ${cx},${y(value) + 6 * beyond}` });
      if (name !== "edited") return svg("circle", { cx, cy: y(value), r: 2.5 });
      const onpointerdown = (event) => {
        event.preventDefault();
        if (!selection.chosen.has(at) || event.shiftKey || event.ctrlKey) selection.pick(at, event);
        byId("levels").firstChild.focus();
        dragged(event, holder, (high - low) / (BOTTOM - TOP), onDrop);
      };
      return svg("circle", { class: selection.chosen.has(at) ? "handle chosen" : "handle", cx, cy: y(value), r: Math.min(5.5, 2 + slot / 4), onpointerdown });
    };
    const line = view.is_ordered && name !== "actual" && joined.length > 1 && svg("path", { d: `M${joined.join("L")}` });
    return svg("g", { class: name }, name === "actual" && svg("path", { d: whiskers.join("") }), line, points.map(dot));
  });

  holder.replaceChildren(
    html("p", { class: "key" }, series.map((name) => html("span", { class: name }, SERIES[name])), html("span", { class: "bars" }, "Exposure"), isCut && `The largest ${levels.length}`),
    svg("svg", { width, height: HEIGHT, role: "img", "aria-label": `The relativities of ${view.factor}, which the table lists` },
      grid, columns, marks, svg("text", { class: "readout", x: width - 10, y: 24, "text-anchor": "end" })),
  );
}
