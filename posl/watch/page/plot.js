// Scales and marks that all the charts share. A point is [time, value], or [time, low, high] in a band.

import { svg } from "./dom.js";

export function scale([from, to], [start, end]) {
  return (value) => Math.round(10 * (start + ((value - from) / (to - from || 1)) * (end - start))) / 10;
}

export function extent(values, margin) {
  const known = values.filter(Number.isFinite);
  const [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 1];
  const room = margin * (high - low || Math.abs(high) || 1);
  return [low - room, high + room];
}

export function ticks([low, high], spacings, most) {
  const spacing = spacings.find((each) => (high - low) / each <= most) ?? (high - low) / most;
  const first = Math.ceil(low / spacing);
  return Array.from({ length: Math.floor(high / spacing) - first + 1 }, (_, index) => (first + index) * spacing);
}

export function roundSpacings([low, high]) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 10));
  return [1, 2, 5, 10, 20, 50].map((each) => each * power);
}

const MOST_DOTS = 8;

export class Plot {
  // Points further apart than `gap` are not joined, so a hole in the data shows.
  constructor(x, y, gap) {
    Object.assign(this, { x, y, gap });
  }

  line(className, points) {
    const runs = this.#runs(points).map((run) => `M${this.#along(run, 1)}h0`);
    return svg("path", { class: className, d: runs.join("") });
  }

  band(className, points) {
    const runs = this.#runs(points).map((run) => `M${this.#along(run, 1)}L${this.#along([...run].reverse(), 2)}Z`);
    return svg("path", { class: className, d: runs.join("") });
  }

  level(className, value, [x1, x2]) {
    return svg("line", { class: className, x1, x2, y1: this.y(value), y2: this.y(value) });
  }

  dot(className, time, value) {
    return svg("circle", { class: className, cx: this.x(time), cy: this.y(value), r: 3.2 });
  }

  // From the last reading to the forecast of each horizon.
  fan([time, value], horizons) {
    const ahead = [...horizons].sort((a, b) => a.time - b.time);
    const unbroken = new Plot(this.x, this.y, Infinity);
    const band = (ends) => unbroken.band("range ahead", [[time, value, value], ...ahead.map((each) => [each.time, ...ends(each)])]);
    const pairs = [...Array(Math.floor((ahead[0]?.quantiles?.length ?? 0) / 2)).keys()];
    return [
      band((each) => [each.lower, each.upper]),
      pairs.map((pair) => band((each) => [each.quantiles[pair], each.quantiles.at(-1 - pair)])),
      unbroken.line("forecast", [[time, value], ...ahead.map((each) => [each.time, each.forecast])]),
      (ahead.length > MOST_DOTS ? ahead.slice(-1) : ahead).map((each) => this.dot("forecast-dot", each.time, each.forecast)),
    ];
  }

  #along(run, column) {
    return run.map((point) => `${this.x(point[0])},${this.y(point[column])}`).join("L");
  }

  #runs(points) {
    const runs = [];
    for (const point of points.filter((each) => each.every(Number.isFinite))) {
      if (runs.length && point[0] - runs.at(-1).at(-1)[0] <= this.gap) runs.at(-1).push(point);
      else runs.push([point]);
    }
    return runs;
  }
}
