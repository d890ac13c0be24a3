// One patient: how the forecasts fared, what was done, and what the forecast rests on.

import { badge, cardClass, cardParts } from "./card.js";
import { byId, fill, html, keepInStep, setText, svg } from "./dom.js";
import { addressWith } from "./route.js";
import { SOURCES, Timeline } from "./timeline.js";
import { ago, capitalised, percent } from "./words.js";

const PANEL_PADDING = 34;
const CHANGES_LISTED = 8;

function sourceNames(patient) {
  const others = patient.is_starter ? "the starter model's simulated patients" : "earlier patients";
  return {
    historical: others,
    adapted: `${others} (adjusted to this one)`,
    individual: "this patient's own readings",
    outside: "an outside forecast",
    unknown: "other methods",
  };
}

export function showPatient(patient, wardWords) {
  byId("back").href = addressWith({ patient: null, target: null });
  showTargets(patient, wardWords);
  byId("gone").hidden = patient !== null;
  byId("record").hidden = patient === null;
  if (patient === null) return;
  const words = wardWords.of(patient);
  const card = html("div", cardClass(patient), cardParts(patient, words));
  fill(byId("summary"), card, reasons(patient), warnings(patient, words), measurements(patient, words), treatments(patient, words));
  if (patient.steps.length) fill(byId("charts"), charts(patient, words));
  else fill(byId("charts"), html("p", "empty", "There is no recent forecast to show."));
}

function showTargets(patient, words) {
  const targets = patient?.others.length ? words.targets : [];
  keepInStep(byId("targets"), targets, (each) => each.terms.target, () => html("a"), (link, { terms, label }) => {
    link.href = addressWith({ target: terms.target });
    link.setAttribute("aria-current", terms.target === patient.target);
    setText(link, capitalised(label));
  });
}

function charts(patient, words) {
  const timeline = new Timeline(patient, words, Math.max(280, byId("charts").clientWidth - PANEL_PADDING));
  const weighed = patient.steps.filter((step) => step.historical !== null);
  const sources = SOURCES.filter((source) => weighed.some((step) => step[source] >= 0.005));
  const line = (className) => svg("path", { class: className, d: "M1 6h22" });
  const area = (className) => svg("rect", { class: className, width: 24, height: 12 });
  return [
    panel(
      `${capitalised(words.label)} and its forecasts`,
      html("p", "", trackRecord(patient.record, words)),
      timeline.forecasts(),
      timeline.treatments(),
      legend([
        [line("observed"), "Measured"],
        [line("forecast"), `Forecast ${words.horizon} earlier`],
        [area("range"), words.range],
        words.terms.threshold !== null && [line("threshold"), `Threshold, ${words.terms.threshold}`],
      ]),
    ),
    patient.steps.some((step) => step.p_episode !== null) &&
      panel("Risk", html("p", "", `The chance that ${words.episode()}.`), timeline.risk()),
    weighed.length > 0 &&
      panel(
        "What the forecast rests on",
        html("p", "", reliance(weighed, patient, words)),
        timeline.weights(),
        legend(sources.map((source) => [area(`source ${source}`), capitalised(sourceNames(patient)[source])])),
      ),
  ];
}

function reasons({ reasons: sentences }) {
  return sentences.length > 0 && panel("Why", html("ol", "reasons", sentences.map((each) => html("li", "", each))));
}

function warnings(patient, words) {
  const entry = ({ kind, time, until, value, threshold, reasons: sentences }) => {
    const span = until === null ? `since ${words.clock(time)}` : `${words.clock(time)} to ${words.clock(until)}`;
    const known = kind !== "no_signal" && value !== null && threshold !== null;
    const level = known ? [`At ${words.amount(value)}, with a threshold of ${threshold}.`] : [];
    const name = badge(words.states[kind === "no_signal" ? "dark" : kind]);
    return html("li", "", name, html("time", "", span), html("p", "", [...level, ...sentences].join(" ")));
  };
  const entries = patient.warnings.map(entry).reverse();
  return entries.length > 0 && panel("Warnings", html("ul", "spells", entries));
}

function trackRecord(record, words) {
  if (record === null) return "Too few forecasts have come due to say how well they do.";
  return (
    `The last ${record.count} forecasts missed by ${words.amount(record.miss)} on average; assuming no change would ` +
    `have missed by ${words.amount(record.last_value_miss)}. The range held ${percent(record.covered)} of the readings.`
  );
}

function reliance(weighed, patient, words) {
  const share = (step, source) => step[source] / (SOURCES.reduce((sum, each) => sum + step[each], 0) || 1);
  const [first, last] = [weighed[0], weighed.at(-1)];
  const parts = SOURCES.filter((source) => share(last, source) >= 0.005)
    .sort((a, b) => last[b] - last[a])
    .map((source) => `${percent(share(last, source))} on ${sourceNames(patient)[source]}`);
  const latest = parts.length ? `The latest forecast rests ${new Intl.ListFormat("en").format(parts)}. ` : "";
  if (!patient.has_model) return `${latest}No model of earlier patients is in use yet.`;
  const [before, after] = [share(first, "individual"), share(last, "individual")];
  const moved = `${after > before ? "grown" : "fallen"} from ${percent(before)} at ${words.clock(first.time)}`;
  const change = Math.abs(after - before) < 0.05 ? "" : `The patient's own share has ${moved}. `;
  return `${latest}${change}Weight moves to whatever has forecast this patient best.`;
}

function measurements(patient, words) {
  // A value is old once it has missed a step that another has had.
  const newest = Math.min(patient.age ?? Infinity, ...patient.measurements.map(({ age }) => age));
  const oldAt = Math.min(newest + 0.9 * words.terms.step_seconds, words.terms.blind_seconds);
  const rows = patient.measurements.map(({ name, value, age }) => [
    capitalised(words.terms.signals[name].label),
    [words.amount(value, name), " ", html("span", age >= oldAt ? "age old" : "age", ago(age))],
  ]);
  return rows.length > 0 && panel("Other readings", table(rows));
}

// Doses are shown as they were sent, never rounded.
function treatments(patient, words) {
  const label = (name) => capitalised(words.terms.signals[name].label);
  const standing = Object.entries(patient.standing).map(([name, value]) => [
    label(name),
    [`${value} `, html("span", "age", `sent ${words.clock(patient.standing_times[name])}`)],
  ]);
  const changes = patient.treatments.slice(-CHANGES_LISTED).reverse().map((each) => [
    [html("time", "", words.clock(each.time)), label(each.name)],
    `${each.is_event ? "given" : "set to"} ${each.value}`,
  ]);
  if (!changes.length) return panel("Treatments", html("p", "", "None has been reported to posl."));
  return panel("Treatments", standing.length > 0 && table(standing), html("h4", "", "Latest changes"), table(changes));
}

const panel = (title, ...parts) => html("section", "panel", html("h3", "", title), parts);

const table = (rows) => html("dl", "", rows.map(([name, value]) => [html("dt", "", name), html("dd", "", value)]));

function legend(entries) {
  const item = ([mark, name]) => html("li", "", svg("svg", { width: 24, height: 12, "aria-hidden": "true" }, mark), name);
  return html("ul", "legend", entries.filter(Boolean).map(item));
}
