// Starts the dashboard, and shows all of it again when the sweep, its data or the colours change.

function showAll() {
  const { has, fragments, panels } = sweep();
  byId("sweeps").hidden = data.sweeps.length < 2;
  fillTabs(byId("sweeps"), "sweep", data.sweeps.map((each) => each.name), chosen.sweep, chooseSweep);
  for (const part of document.querySelectorAll("[data-needs]")) part.hidden = !has[part.dataset.needs];
  for (const part of document.querySelectorAll("[data-fragment]")) fillWithHtml(part, fragments[part.dataset.fragment]);
  showBudget();
  showFront();
  showSelection();
  for (const name of Object.keys(panels)) if (name !== "front") showPanel(name);
  showTable();
}

function chooseSweep(place) {
  Object.assign(chosen, { budget: budget(), sweep: place, point: null });
  showAll();
}

async function refresh() {
  const query = new URLSearchParams([...data.live.ids.map((id) => ["sweep", id]), ["since", data.live.version]]);
  const news = await fetched(`page/contents?${query}`);
  if (!news) return;
  // Plotly loses a drag if its figure is drawn again meanwhile. The next poll brings the same news.
  if (document.querySelector(".dragcover")) return;
  data.live.version = news.version;
  data.sweeps = news.sweeps;
  showAll();
}

startScheme(showAll);
startBudget();
startTable();
document.addEventListener("click", (event) => {
  const source = event.target.closest?.("[data-trial]");
  if (source) pick(Number(source.dataset.trial), Number(source.dataset.epoch));
});
showAll();
if (data.live) poll(refresh);
