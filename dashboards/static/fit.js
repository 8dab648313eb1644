// The page of a fit. All but its one figure arrives as HTML.

const data = JSON.parse(byId("data").textContent);
const fileName = (ending) => `fit-${ending}`;
const scores = new Chart(byId("figure"));

const showFigure = () => scores.show("noisy-scores", data.figure);

async function refresh() {
  const news = await fetched(`page/fit?${new URLSearchParams({ sweep: data.live.id, since: data.live.version })}`);
  if (!news) return;
  data.live.version = news.version;
  data.figure = news.figure;
  for (const part of document.querySelectorAll("[data-fragment]")) fillWithHtml(part, news.fragments[part.dataset.fragment]);
  showFigure();
}

startScheme(showFigure);
showFigure();
if (data.live) poll(refresh);
