// A patient's charts, which share one axis of time.

import { svg } from "./dom.js";
import { Plot, extent, roundSpacings, scale, ticks } from "./plot.js";
import { number, percent } from "./words.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [42, 10, 10, 24];
const LANE_HEIGHT = 38;
const [DIAMOND, BAR] = ["m0-6l6 6-6 6-6-6z", "m-1.5-7h3v14h-3z"];
const TIME_SPACINGS = [5, 15, 30, 60, 300, 600, 900, 1800, 3600, 10800, 21600, 43200, 86400, 172800, 604800, 2419200];

export const SOURCES = ["historical", "adapted", "individual", "outside", "unknown"];

// A texture for each source, so that they differ without colour.
function textures() {
  const tile = (name, mark) =>
    svg("pattern", { id: name, width: 7, height: 7, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" },
      svg("rect", { class: `tile-${name}`, width: 7, height: 7 }),
      svg("path", { class: "texture", d: mark }));
  return svg("defs", {},
    tile("adapted", "M3.5 3v1"),
    tile("individual", "M3.5 0v7"),
    tile("outside", "M0 3.5h7"),
    tile("unknown", "M3.5 0v7M0 3.5h7"));
}

export class Timeline {
  constructor(patient, words, width) {
    Object.assign(this, { patient, words, width, steps: patient.steps });
    const { step_seconds: step, horizon } = words.terms;
    this.latest = this.steps.at(-1).time;
    const end = Math.max(this.latest + horizon * step, ...patient.ahead.map((each) => each.time));
    this.times = [Math.min(this.steps[0].time, this.latest - 20 * step), end + step];
    this.across = [LEFT, width - RIGHT];
    this.x = scale(this.times, this.across);
  }

  forecasts() {
    const { steps, patient } = this;
    const { threshold } = this.words.terms;
    const past = steps.filter((step) => step.target_time !== null && step.target_time <= this.latest);
    const bounds = [...past, ...patient.ahead].flatMap((each) => [each.lower, each.upper]);
    const values = extent([threshold, ...steps.flatMap((step) => [step.value, step.threshold]), ...bounds], 0.06);
    const last = steps.findLast((step) => step.value !== null);
    const levels = ticks(values, roundSpacings(values), 6);
    return this.#chart("Readings and their forecasts", 260, values, levels, number, (plot) => [
      plot.band("range", past.map((step) => [step.target_time, step.lower, step.upper])),
      threshold !== null && svg("path", { class: "threshold", d: this.#stairs(plot, threshold) }),
      plot.line("forecast", past.map((step) => [step.target_time, step.forecast])),
      last && patient.ahead.length > 0 && plot.fan([last.time, last.value], patient.ahead),
      plot.line("observed", steps.map((step) => [step.time, step.value])),
      last && plot.dot("observed-dot", last.time, last.value),
    ]);
  }

  // The threshold as it was at each step, and as it is now.
  #stairs(plot, now) {
    const height = (step) => plot.y(step.threshold ?? now);
    const stairs = this.steps.map((step) => `H${this.x(step.time)}V${height(step)}`).join("");
    return `M${this.across[0]} ${height(this.steps[0])}${stairs}V${plot.y(now)}H${this.across[1]}`;
  }

  risk() {
    return this.#chart("The risk over time", 110, [0, 1], [0, 0.5, 1], percent, (plot) => [
      plot.band("risk-area", this.steps.map((step) => [step.time, 0, step.p_episode])),
      plot.line("risk-line", this.steps.map((step) => [step.time, step.p_episode])),
    ]);
  }

  weights() {
    const weighed = this.steps.filter((step) => step.historical !== null);
    const total = (step, count) => SOURCES.slice(0, count).reduce((sum, source) => sum + step[source], 0);
    const share = (step, count) => total(step, count) / total(step, SOURCES.length);
    return this.#chart("The share of each source over time", 130, [0, 1], [0, 0.5, 1], percent, (plot) => [
      textures(),
      SOURCES.map((source, index) =>
        plot.band(`source ${source}`, weighed.map((step) => [step.time, share(step, index), share(step, index + 1)]))),
    ]);
  }

  // A lane for each treatment, with a mark where it was given or changed. Null if none falls in these times.
  treatments() {
    const shown = this.patient.treatments.filter(({ time }) => time >= this.times[0] && time <= this.times[1]);
    const names = [...new Set(shown.map((each) => each.name))];
    if (!names.length) return null;
    const lanes = names.map((name, index) => {
      const y = (index + 1) * LANE_HEIGHT - 12;
      const marks = shown.filter((each) => each.name === name).map((each, place, all) => {
        const [x, text] = [this.x(each.time), String(each.value)];
        const room = (all[place + 1] ? this.x(all[place + 1].time) : this.width) - x;
        return [
          svg("path", { class: "treatment", d: `M${x} ${y}${each.is_event ? DIAMOND : BAR}` }),
          room > 7 * text.length + 14 && svg("text", { class: "dose", x: x + 9, y: y + 4 }, text),
        ];
      });
      const label = svg("text", { x: LEFT, y: y - 12 }, this.words.terms.signals[name].label);
      return [svg("line", { class: "grid", x1: LEFT, x2: this.across[1], y1: y, y2: y }), label, marks];
    });
    return this.#canvas("Treatments over time", names.length * LANE_HEIGHT, lanes);
  }

  #chart(title, height, values, levels, format, draw) {
    const plot = new Plot(this.x, scale(values, [height - BOTTOM, TOP]), 3 * this.words.terms.step_seconds);
    const now = this.x(this.latest);
    return this.#canvas(title, height, [
      levels.map((level) => [
        plot.level("grid", level, this.across),
        svg("text", { x: LEFT - 6, y: plot.y(level) + 4, "text-anchor": "end" }, format(level)),
      ]),
      ticks(this.times, TIME_SPACINGS, this.width / 110)
        .filter((time) => this.x(time) < this.width - 24)
        .map((time) => svg("text", { x: this.x(time), y: height - 6, "text-anchor": "middle" }, this.words.clock(time))),
      svg("line", { class: "present", x1: now, x2: now, y1: TOP, y2: height - BOTTOM }),
      draw(plot),
    ]);
  }

  #canvas(title, height, marks) {
    return svg("svg", { class: "chart", viewBox: `0 0 ${this.width} ${height}`, role: "img", "aria-label": title }, marks);
  }
}
