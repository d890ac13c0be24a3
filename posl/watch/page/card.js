// One bed at a glance.

import { html, svg } from "./dom.js";
import { Plot, extent, scale } from "./plot.js";
import { ago, chance, number } from "./words.js";

const [WIDTH, HEIGHT, LABEL_WIDTH] = [280, 74, 24];
const TREND_STEPS = 40;
const DOUBTS = { suspect: "Doubtful reading", stuck: "Reading is stuck", carried: "Reading missed" };

export function badge({ shape, name }) {
  const mark = shape && html("span", "shape", shape);
  if (mark) mark.setAttribute("aria-hidden", "true");
  return html("span", "badge", mark, name);
}

const stateClass = (bed) => `${bed.state}${bed.urgency ? ` counts-${bed.urgency}` : ""}`;

export const cardClass = (bed) => `card ${stateClass(bed)}`;

export function cardParts(bed, wardWords) {
  const words = wardWords.of(bed);
  const name = html("h2", "", bed.location ? bed.location.replaceAll("/", " · ") : bed.id);
  const isOld = bed.age === null || bed.age > words.terms.blind_seconds || bed.state === "dark";
  const age = bed.age === null ? "No reading yet" : `${bed.reading === null ? "Read" : "Last usable"} ${ago(bed.age)}`;
  const doubt = DOUBTS[bed.quality];
  const remark = bed.ahead.length > 0 && words.remark(bed);
  return [
    html("div", "head", name, badge(words.stateOf(bed))),
    html("div", "figures", figures(bed, words)),
    remark && html("p", "remark", remark),
    bed.lacks_own_threshold && html("p", "remark quiet", "Default threshold: its own is not known."),
    trend(bed, words),
    bed.others.map((other) => otherTarget(other, wardWords.of(other))),
    html(
      "div",
      "foot",
      html("span", "id", bed.location && bed.id),
      doubt && html("span", "old", doubt),
      html("span", isOld ? "age old" : "age", age),
    ),
  ];
}

function otherTarget(bed, words) {
  const value = bed.value === null || bed.state === "dark" ? "–" : words.amount(bed.value);
  const risk = bed.p_episode !== null && html("span", "risk", `Risk ${chance(bed.p_episode)}`);
  const reading = html("span", "", `${words.label} `, html("b", "", value));
  return html("div", `other ${stateClass(bed)}`, reading, risk, badge(words.stateOf(bed)));
}

function figures(bed, words) {
  const ahead = bed.ahead.find((each) => each.horizon === words.terms.horizon) ?? bed.ahead[0];
  const value = bed.value === null ? "–" : number(bed.value);
  const present =
    bed.state === "dark"
      ? figure("now", words.label, "–", bed.value === null ? words.unit : `last ${value}`)
      : figure("now", words.label, value, words.unit);
  if (!ahead) return [present, html("p", "why", words.whyNoForecast(bed))];
  return [
    present,
    figure("soon", `In ${words.horizon}`, number(ahead.forecast), `${number(ahead.lower)} to ${number(ahead.upper)}`),
    bed.p_episode !== null && figure("risk", "Risk", chance(bed.p_episode), `in ${words.within}`),
  ];
}

function figure(className, label, value, note) {
  const parts = [html("span", "label", label), html("b", "", value), html("span", "note", note)];
  return html("div", `figure ${className}`, parts);
}

function trend(bed, words) {
  const { threshold, step_seconds: step } = words.terms;
  const chart = svg("svg", { class: "trend", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" });
  const last = bed.trend.findLast(([, value]) => value !== null);
  if (!last) return chart;
  const ahead = bed.ahead.filter((each) => each.horizon <= words.terms.furthest);
  const latest = bed.trend.at(-1)[0];
  const times = [latest - TREND_STEPS * step, latest + words.terms.furthest * step];
  const points = bed.trend.filter(([time]) => time >= times[0]);
  // One spike on the safe side, as from a flushed line, may leave the chart, so that it does not flatten the trend.
  const readings = points.map(([, value]) => value).filter(Number.isFinite).sort((a, b) => a - b);
  const scaled = threshold === null ? readings : words.falls ? readings.slice(0, -1) : readings.slice(1);
  const values = [threshold, last[1], ...scaled, ...ahead.flatMap((each) => [each.lower, each.upper])];
  const plot = new Plot(scale(times, [LABEL_WIDTH, WIDTH - 5]), scale(extent(values, 0.12), [HEIGHT, 0]), 3 * step);
  const marks = [
    threshold !== null && [
      plot.level("threshold", threshold, [LABEL_WIDTH, WIDTH]),
      svg("text", { x: 0, y: plot.y(threshold) + 3.5 }, number(threshold)),
    ],
    ahead.length > 0 && plot.fan(last, ahead),
    plot.line("observed", points),
    plot.dot("observed-dot", ...last),
  ];
  chart.append(svg("g", {}, marks));
  return chart;
}
