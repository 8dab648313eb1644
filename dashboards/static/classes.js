// The scores by class of the budget's config.

const CLASSES_AT_FIRST = 12;
const CLASS_ORDERS = ["Rarest first", "Weakest first"];

// Wilson's 95% interval of a share, which holds for few rows and near 0 or 1.
function wilson(share, rows) {
  const pull = 1.96 ** 2 / rows;
  const reach = Math.sqrt(pull * share * (1 - share) + pull ** 2 / 4);
  return [-reach, reach].map((end) => Math.min(1, Math.max(0, (share + pull / 2 + end) / (1 + pull))));
}

function classRow({ name, rows, hits, share }) {
  const [low, high] = wilson(share, Math.max(1, rows / sweep().classes.rowsPerPerson));
  const bar = element("span", { class: "reach", style: `left: ${low * 100}%; right: ${100 - high * 100}%` });
  const dot = element("span", { class: "dot", style: `left: ${share * 100}%` });
  return element(
    "tr",
    {},
    element("th", { scope: "row", class: "words" }, name),
    element("td", {}, rows.toLocaleString("en")),
    element("td", {}, hits.toLocaleString("en", { maximumFractionDigits: 1 })),
    element("td", {}, percentText(share)),
    element("td", {}, `${percentText(low)} to ${percentText(high)}`),
    element("td", { class: "track", "aria-hidden": true }, element("div", {}, bar, dot)),
  );
}

function classesNote(offer) {
  const { names, absent } = sweep().classes;
  const source = offer.runs > 1 ? `the mean of ${counted(offer.runs, "fresh seed")}` : "in one run";
  const remarks = [
    `The share of each class's validation rows that the config for ε\u00a0≤\u00a0${budget()} gets right (its recall), ${source}.`,
    "Noise tends to hurt rare classes most.",
    offer.hits.length < names.length && `It was not rerun, so only the ${offer.hits.length} rarest of ${names.length.toLocaleString("en")} classes were counted.`,
    absent && `Classes with no validation row: ${absent.toLocaleString("en")}.`,
  ];
  return remarks.filter(Boolean).join(" ");
}

function showClasses(offer) {
  const { names, rows } = sweep().classes;
  byId("classes").hidden = !offer?.hits.length || !names.length;
  if (byId("classes").hidden) return;
  const choose = (change) => {
    Object.assign(chosen, change);
    showClasses(offer);
  };
  const all = offer.hits.map((hits, place) => ({ name: names[place], rows: rows[place], hits, share: hits / rows[place] }));
  if (chosen.classOrder === 1) all.sort((one, other) => one.share - other.share);
  fillTabs(byId("class-order"), "class-order", CLASS_ORDERS, chosen.classOrder, (classOrder) => choose({ classOrder }));
  fill(byId("classes-note"), classesNote(offer));
  fill(byId("class-rows"), ...(chosen.allClasses ? all : all.slice(0, CLASSES_AT_FIRST)).map(classRow));
  const more = byId("more-classes");
  more.hidden = all.length <= CLASSES_AT_FIRST;
  more.textContent = chosen.allClasses ? `Show ${CLASSES_AT_FIRST}` : `Show all ${all.length.toLocaleString("en")}`;
  more.onclick = () => choose({ allClasses: !chosen.allClasses });
}
