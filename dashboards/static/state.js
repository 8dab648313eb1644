// What the page was told, and what its reader chose. A live update replaces the first and leaves the second.

const data = JSON.parse(byId("data").textContent);

const chosen = {
  sweep: 0,
  budget: null, // until the reader sets one, the sweep's own
  point: null, // {trial, epoch}; until the reader picks one, the budget's config
  tabs: {},
  wholeFront: false,
  classOrder: 0,
  allClasses: false,
};

const sweep = () => data.sweeps[chosen.sweep];
const budget = () => chosen.budget ?? sweep().budget;
const offerWithin = (limit, of = sweep()) => of.offers.findLast((offer) => offer.cost <= limit);
const selectedPoint = () => chosen.point ?? offerWithin(budget());

function cell(name, row) {
  const column = sweep().table.values[name];
  return column[column.length === 1 ? 0 : row];
}

const rowOf = (trial) => sweep().table.values.trial.indexOf(trial);
const fileName = (ending) => `${sweep().name.replace(/[^\p{L}\p{N}_-]+/gu, "-").replace(/^-|-$/g, "").slice(0, 60) || "sweep"}-${ending}`;
