// Numbers and states in words, in the terms of the pipeline's settings.

const SPANS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];

export function duration(seconds) {
  const [size, unit] = SPANS.find(([size]) => seconds % size === 0);
  return `${seconds / size}\u00a0${unit}`;
}

export function ago(seconds) {
  if (seconds < 5) return "just now";
  const [size, unit] = SPANS.find(([size]) => seconds >= 2 * size) ?? SPANS.at(-1);
  return `${Math.floor(seconds / size)}\u00a0${unit} ago`;
}

export function number(value) {
  const size = Math.abs(value);
  if (size >= 1e5) return value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
  if (size >= 20) return value.toLocaleString("en", { maximumFractionDigits: 0 });
  return value.toLocaleString("en", { maximumSignificantDigits: size >= 10 ? 3 : 2 });
}

export const percent = (share) => `${Math.round(100 * share)}%`;

export function chance(probability) {
  if (probability < 0.01) return "<1%";
  return probability > 0.99 ? ">99%" : percent(probability);
}

export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export class Words {
  // `all` has the terms of every target on the page.
  constructor(terms, all = [terms]) {
    const { label, unit } = terms.signals[terms.target];
    const falls = terms.episodes.direction === "below";
    Object.assign(this, { terms, all, label, unit, falls });
    this.horizon = this.steps(terms.horizon);
    this.within = this.steps(terms.episodes.within);
    this.beyond = `${falls ? "under" : "over"} ${terms.threshold}`;
    this.range = `${percent(terms.coverage)} range`;
    // Each state has a shape and a name, so that none rests on colour.
    this.states = {
      ongoing: { shape: falls ? "▼" : "▲", name: falls ? "Low" : "High" },
      imminent: { shape: falls ? "▽" : "△", name: falls ? "About to fall" : "About to rise" },
      dark: { shape: "✕", name: "No signal" },
      unforecast: { shape: "?", name: "No forecast" },
      new: { shape: "+", name: "New" },
      calm: { shape: "", name: "No warning" },
    };
  }

  steps(count) {
    return duration(count * this.terms.step_seconds);
  }

  amount(value, signal = this.terms.target) {
    return `${number(value)}\u00a0${this.terms.signals[signal].unit}`.trim();
  }

  episode(beyond = this.beyond) {
    const lasts = this.steps(this.terms.episodes.lasts);
    return `${this.label} stays ${beyond} for ${lasts}, beginning now or in the next ${this.within}`;
  }

  // Subjects, and workers, may differ in their thresholds.
  of({ target, threshold }) {
    return new Words({ ...this.all.find((each) => each.target === target), threshold }, this.all);
  }

  get targets() {
    return this.all.map((each) => this.of(each));
  }

  isBeyond(value) {
    const { threshold } = this.terms;
    return threshold !== null && value !== null && (this.falls ? value < threshold : value > threshold);
  }

  // A warning begins and ends some steps after the value crosses, and its name must not belie the number beside it.
  stateOf(bed) {
    const [state, isBeyond] = [this.states[bed.state], this.isBeyond(bed.value)];
    if (bed.urgency && bed.urgency !== bed.state) {
      const warning = this.states[bed.urgency];
      const was = bed.urgency === "ongoing" ? warning.name.toLowerCase() : "at risk";
      if (bed.state === "dark") return { ...state, name: `Lost while ${was}` };
      return isBeyond ? warning : { ...state, name: `Was ${was}` };
    }
    if (bed.state === "ongoing" && !isBeyond) return { ...state, name: `Recently ${state.name.toLowerCase()}` };
    if (bed.state === "calm" && isBeyond) return { shape: this.falls ? "↓" : "↑", name: capitalised(this.beyond) };
    return state;
  }

  // What the figures alone do not explain.
  remark(bed) {
    return bed.reading === null ? bed.why : this.implausible(bed);
  }

  implausible(bed) {
    return `${capitalised(this.label)} read ${number(bed.reading)} ${ago(bed.reading_age)}, out of range.`;
  }

  whyNoForecast(bed) {
    if (bed.reading !== null) return this.implausible(bed) + (bed.cause === "silent" ? " Now silent." : "");
    if (bed.state === "new") return "Waiting for the first forecast.";
    if (bed.state === "unforecast") return "Readings come, but no forecast has followed.";
    return {
      silent: "Nothing comes from the monitor.",
      unusable: `The monitor's ${this.label} is empty or implausible.`,
      absent: `The monitor sends no ${this.label}.`,
    }[bed.cause];
  }

  clock(time) {
    const date = this.terms.step_seconds >= 600 ? { day: "numeric", month: "short" } : {};
    const hour = this.terms.step_seconds < 86400 ? { hour: "2-digit", minute: "2-digit", hourCycle: "h23" } : {};
    const second = this.terms.step_seconds < 10 ? { second: "2-digit" } : {};
    const timeZone = this.terms.timezone ?? undefined;
    return new Date(1000 * time).toLocaleString("en-GB", { ...date, ...hour, ...second, timeZone });
  }
}
