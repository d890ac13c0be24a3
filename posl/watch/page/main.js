// Keeps asking the server for what is shown, and says when that is no longer current.

import { byId, setText } from "./dom.js";
import { showPatient } from "./patient.js";
import { route } from "./route.js";
import { showWard } from "./ward.js";
import { Words } from "./words.js";

const EVERY_MS = 750;
const PATIENCE_MS = 3000;
const LINKS = {
  live: { name: "● Live" },
  loading: { name: "◌ Loading", alarm: "Reading the recent history from Kafka. The beds will follow." },
  behind: { name: "◌ Behind", alarm: "The page is catching up with Kafka." },
  waiting: { name: "◌ Waiting", alarm: "Waiting for Kafka and the pipeline's topics." },
  lost: { name: "✕ No Kafka", alarm: "Kafka does not answer." },
  offline: { name: "✕ Offline", alarm: "The connection to posl is lost." },
  refused: { name: "✕ Refused", alarm: "The server refuses this request: check the address, and reload." },
  broken: { name: "✕ Error", alarm: "The page could not draw what it was sent." },
};

let timer;
let latestRequest = 0;
let liveAt = null;

async function refresh() {
  clearTimeout(timer);
  const request = ++latestRequest;
  const answer = await ask();
  if (request !== latestRequest) return;
  timer = setTimeout(refresh, EVERY_MS);
  try {
    if (answer.terms) show(answer);
    showLink(answer);
  } catch (error) {
    showLink({ link: "broken" });
    throw error;
  }
}

async function ask() {
  const patient = route().get("patient");
  const chosen = new URLSearchParams({ id: patient, target: route().get("target") ?? "" });
  const path = patient === null ? `api/ward?${route()}` : `api/patient?${chosen}`;
  // `fetch` refuses an address with a login in it, as the page's own may have.
  const address = new URL(path, location.origin + location.pathname);
  try {
    const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
    return response.ok ? await response.json() : { link: response.status < 500 ? "refused" : "offline" };
  } catch {
    return { link: "offline" };
  }
}

function show({ link, terms, other_terms: otherTerms, ward, patient }) {
  const words = new Words(terms, [terms, ...otherTerms]);
  setText(byId("subject"), words.targets.map((each) => `${each.label}, ${each.horizon} ahead`).join(" · "));
  // Until the history is in, every bed would look dark.
  byId("ward").hidden = link === "loading" || !ward;
  byId("patient").hidden = link === "loading" || Boolean(ward);
  if (ward) showWard(ward, words);
  else showPatient(patient, words);
}

function showLink({ link, other_target: otherTarget, overfull, settings_ids: ids = [] }) {
  if (link === "live") liveAt = new Date();
  const isStale = link !== "live" && link !== "loading";
  const alarms = [
    LINKS[link].alarm,
    isStale && "What you see is not current.",
    isStale && liveAt && `It was last live at ${liveAt.toLocaleTimeString("en-GB")}.`,
    otherTarget && `The pipeline forecasts “${otherTarget}”. Give posl watch the workers' settings.`,
    ids.length > 1 && `The workers run with ${ids.length} different settings, so beds are not judged alike.`,
    overfull && "There are more beds than this page can hold, and some are not shown.",
  ].filter(Boolean);
  document.body.dataset.link = link;
  document.title = link === "live" ? "posl watch" : `${LINKS[link].name} · posl watch`;
  setText(byId("link"), LINKS[link].name);
  setText(byId("alarm"), alarms.join(" "));
  byId("alarm").hidden = alarms.length === 0;
}

addEventListener("hashchange", refresh);
addEventListener("offline", refresh);
// A hidden tab's timers are slowed, so what it holds may be old.
document.addEventListener("visibilitychange", refresh);
refresh();
