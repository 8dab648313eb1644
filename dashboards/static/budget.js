// From a budget to the config on offer, and the ways to take it away.

// Round numbers, about evenly spaced on a log scale.
const STOPS_IN_A_DECADE = [10, 11, 12, 13, 14, 15, 16, 18, 20, 22, 25, 28, 30, 32, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 90];

function sliderStops() {
  const costs = data.sweeps.flatMap((each) => each.offers.map((offer) => offer.epsilon));
  const [low, high] = [Math.min(...costs, sweep().span[0]), Math.max(...costs, sweep().span[1])];
  const stops = [];
  for (let power = Math.floor(Math.log10(low)) - 1; !(stops.at(-1) >= high); power++) {
    stops.push(...STOPS_IN_A_DECADE.map((digits) => Number(`${digits}e${power}`)));
  }
  return stops.slice(stops.findIndex((stop) => stop >= low), stops.findIndex((stop) => stop >= high) + 1);
}

function typedBudget() {
  const text = byId("budget").value.trim();
  // "1,500" could mean either of two budgets, so only a comma that cannot separate thousands is a point.
  const number = /^[1-9]\d{0,2},\d{3}$/.test(text) ? NaN : Number(text.replace(",", "."));
  return Number.isFinite(number) && number > 0 ? number : null;
}

function setBudget(value, { typed = false } = {}) {
  chosen.budget = value;
  chosen.point = null;
  if (!typed) byId("budget").value = value;
  showBudget();
  showSelection();
  if (!typed) bringBudgetIntoView();
}

const commandOptions = () => [`--epsilon ${budget()}`, "--out best.yaml"];

function showBudget() {
  const [field, slider, stops] = [byId("budget"), byId("slider"), sliderStops()];
  if (chosen.budget === null) field.value = budget();
  const valid = typedBudget() !== null;
  const offer = valid ? offerWithin(budget()) : undefined;
  field.setAttribute("aria-invalid", !valid);
  slider.max = stops.length - 1;
  slider.value = Math.max(0, stops.findLastIndex((stop) => stop <= budget()));
  slider.setAttribute("aria-valuetext", `ε = ${budget()}`);

  const refusal = valid ? whyNothing() : "Type a budget above 0, such as 3 or 0.5.";
  fill(byId("offer"), ...(offer ? described(offer) : [element("p", { class: "notice warning" }, refusal)]));
  showOpening(offer, refusal);
  showClasses(offer);
  const others = data.sweeps.length > 1 ? data.sweeps.map(otherSweep) : [];
  fill(byId("alternatives"), ...(valid ? [alternative("Half", budget() / 2, offer), alternative("Double", budget() * 2, offer), ...others] : []));
  byId("shipping").hidden = !offer;
  fill(byId("command"), sweep().command, ...commandOptions().flatMap((option) => [" ", element("span", {}, option)]));
}

function whyNothing() {
  const [least] = sweep().offers;
  return least ? `Nothing fits ε ≤ ${budget()}. The smallest ε on offer is ${least.epsilon}.` : "This sweep has no config to offer.";
}

function described(offer) {
  const row = rowOf(offer.trial);
  const evidence = offer.runs
    ? `Confirmed by ${counted(offer.runs, "fresh seed")}${offer.range ? `: ${offer.range}` : ""}`
    : "Unconfirmed: one run, so likely a little optimistic";
  const settings = sweep().table.mainSettings
    .filter((name) => cell(name, row) != null)
    .map((name) => `${sweep().table.listed[name]}\u00a0${cell(name, row)}`);
  const lines = [
    ["95% interval", offer.interval ?? "not recorded"],
    ["Spends", `ε = ${offer.epsilon} at δ = ${sweep().delta}`],
    ["Method", methodMark(offer.method), `, ${counted(offer.epoch, "epoch")}`],
    ["Settings", settings.join(", ")],
    ["Test", offer.test ? offer.test + (offer.testRange ? ` (${offer.testRange})` : "") : "not measured"],
  ];
  return [
    element("p", { class: "score" }, element("strong", {}, offer.text), ` validation ${sweep().metric.label}`),
    element("p", { class: offer.runs ? "evidence" : "evidence single" }, evidence),
    element("dl", { class: "summary" }, ...lines.flatMap(([term, ...value]) => [element("dt", {}, term), element("dd", {}, ...value)])),
  ];
}

function tile(id, heading, offer, remark, click) {
  const note = (text) => element("span", { class: "note" }, text);
  const attributes = { type: "button", id, click, disabled: offer ? null : "" };
  return element("button", attributes, note(heading), element("strong", {}, offer?.text ?? "–"), note(offer ? remark(offer) : "nothing fits"));
}

const kindOf = (offer) => (offer.runs ? "confirmed" : "one run, unconfirmed");

function alternative(word, limit, current) {
  const remark = (offer) => {
    if (offer === current) return "the same config";
    if (offer.interval && current?.interval && !clearlyDiffer(offer, current)) return "no clear difference";
    // A single run's score was picked for being high, so its distance from a confirmed mean says little.
    const alike = current && kindOf(offer) === kindOf(current);
    return alike ? changeText(offer.score - current.score) : kindOf(offer);
  };
  return tile(word.toLowerCase(), `${word}: ε ≤ ${limit}`, offerWithin(limit), remark, () => setBudget(limit));
}

function otherSweep(other, place) {
  if (place === chosen.sweep) return null;
  const remark = (offer) => (other.metric.column === sweep().metric.column ? "" : `${other.metric.label}; `) + kindOf(offer);
  return tile(`other-${place}`, `${other.name}: ε ≤ ${budget()}`, offerWithin(budget(), other), remark, () => chooseSweep(place));
}

async function copyCommand() {
  let outcome = "Copied";
  try {
    await navigator.clipboard.writeText(byId("command").textContent);
  } catch {
    // Browsers give no clipboard to a page served over plain HTTP from another machine.
    getSelection().selectAllChildren(byId("command"));
    if (!document.execCommand("copy")) outcome = "Selected: copy it";
  }
  byId("copy").textContent = outcome;
  setTimeout(() => (byId("copy").textContent = "Copy command"), 2000);
}

function startBudget() {
  byId("slider").addEventListener("input", (event) => setBudget(sliderStops()[event.target.value]));
  byId("budget").addEventListener("input", () => setBudget(typedBudget() ?? budget(), { typed: true }));
  byId("budget").addEventListener("change", bringBudgetIntoView);
  byId("copy").addEventListener("click", copyCommand);
  byId("download").addEventListener("click", () => download(fileName(`epsilon-${budget()}.yaml`), offerWithin(budget()).config, "application/yaml"));
}
