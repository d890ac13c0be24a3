// Every bed, and the controls that narrow them down.

import { badge, cardClass, cardParts } from "./card.js";
import { byId, fill, html, keepInStep, setText } from "./dom.js";
import { addressWith, choose, route } from "./route.js";

const ALL_UNITS = "/"; // No unit's name has a slash.
const ALWAYS_COUNTED = ["ongoing", "imminent", "dark"];

let page = 0;

byId("unit").addEventListener("change", ({ target }) => {
  choose({ unit: target.value === ALL_UNITS ? null : target.value });
});
byId("find").addEventListener("input", ({ target }) => choose({ find: target.value || null }));
byId("previous").addEventListener("click", () => turnTo(page - 1));
byId("next").addEventListener("click", () => turnTo(page + 1));

function turnTo(number) {
  choose({ page: number });
  scrollTo(0, 0);
}

export function showWard(ward, words) {
  showStates(ward, words);
  showUnits(ward.units);
  if (document.activeElement !== byId("find")) byId("find").value = route().get("find") ?? "";
  keepInStep(byId("beds"), ward.beds, (bed) => bed.id, () => html("a"), (card, bed) => {
    card.className = cardClass(bed);
    card.href = addressWith({ patient: bed.id, target: bed.others.length ? bed.target : null });
    fill(card, cardParts(bed, words));
  });
  byId("empty").hidden = ward.chosen > 0;
  setText(byId("empty"), ward.units.length ? "No bed fits this choice." : "No patient is on the ward yet.");
  showPages(ward);
  const risk = words.targets.map(meaningOfRisk).join("");
  setText(byId("key"), `${risk}Under each forecast is its ${words.range}. Choose a bed to see more.`);
}

function meaningOfRisk(words) {
  const beyond = words.terms.threshold_by ? `${words.falls ? "under" : "over"} the bed's threshold` : words.beyond;
  return words.terms.threshold === null ? "" : `Risk is the chance that ${words.episode(beyond)}. `;
}

// One target may be warned of when it falls, and another when it rises.
function stateOfAny(state, words) {
  const warned = words.targets.filter((each) => each.terms.threshold !== null);
  const looks = (warned.length ? warned : [words]).map((each) => each.states[state]);
  const distinct = (part) => [...new Set(looks.map((each) => each[part]))];
  return { shape: distinct("shape").join(""), name: distinct("name").join(" / ") };
}

function showStates({ counts, total }, words) {
  const chosen = route().get("state") ?? "all";
  const counted = words.all.every((each) => each.threshold === null) ? ["dark"] : ALWAYS_COUNTED;
  const isShown = (state) =>
    counted.includes(state) || state === chosen || (state === "unforecast" && counts[state] > 0);
  const create = (state) => {
    const button = html("button");
    button.addEventListener("click", () => choose({ state: state === "all" ? null : state }));
    return button;
  };
  keepInStep(byId("states"), ["all", ...Object.keys(counts).filter(isShown)], String, create, (button, state) => {
    const count = state === "all" ? total : counts[state];
    button.className = count > 0 ? state : "none";
    button.setAttribute("aria-pressed", state === chosen);
    fill(button, state === "all" ? "All beds" : badge(stateOfAny(state, words)), html("b", "", count.toLocaleString("en")));
  });
}

function showUnits(units) {
  const chosen = route().get("unit") ?? ALL_UNITS;
  const names = [...new Set([ALL_UNITS, ...units.map(([name]) => name), chosen])];
  const create = (name) => new Option(name === ALL_UNITS ? "All units" : name || "No location", name);
  keepInStep(byId("unit"), names, String, create, () => {});
  if (byId("unit").value !== chosen) byId("unit").value = chosen;
}

function showPages(ward) {
  page = ward.page;
  byId("pages").hidden = ward.pages === 1;
  byId("previous").disabled = page === 0;
  byId("next").disabled = page === ward.pages - 1;
  setText(byId("shown"), `Beds ${ward.first + 1} to ${ward.first + ward.beds.length} of ${ward.chosen}`);
}
