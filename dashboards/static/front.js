// The front, and the marks on it that follow the budget and the selection.

const frontChart = () => charts(document.querySelector('[data-panel="front"]'), 1)[0];
const frontSpec = () => sweep().panels.front.tabs[0].figures[0][1];
let pickedPlace = null;

function frontMarks() {
  const offer = offerWithin(budget());
  const ring = (place) => (place ? { visible: true, xanchor: place.epsilon, yanchor: place.score } : {});
  const moves = { budget: { visible: true, x0: budget(), x1: budget() }, offer: ring(offer), picked: ring(pickedPlace) };
  return (frontSpec().layout.shapes ?? []).map((shape) => ({ ...structuredClone(shape), ...moves[shape.name] }));
}

function showFront() {
  fillTabs(byId("extent"), "extent", ["Budgets of interest", "All points"], Number(chosen.wholeFront), (place) => {
    chosen.wholeFront = place === 1;
    frontChart().unzoom();
    showFront();
  });
  frontChart().show("front", frontSpec(), {
    subject: String(chosen.sweep),
    adjust(layout) {
      layout.shapes = frontMarks();
      if (chosen.wholeFront) for (const axis of AXES) layout[axis].range = layout.meta?.whole[axis];
    },
  });
}

// Moving shapes alone is quick enough to follow a drag; drawing the points again is not.
function moveFrontMarks() {
  const chart = frontChart();
  if (chart.plot.layout && !waitingCharts.has(chart)) Plotly.relayout(chart.plot, { shapes: frontMarks() });
}

function markPicked(place) {
  pickedPlace = place;
  moveFrontMarks();
}

function bringBudgetIntoView() {
  const left = frontSpec().layout.xaxis.range?.[0];
  if (chosen.wholeFront || !offerWithin(budget()) || !(Math.log10(budget()) < left)) return;
  chosen.wholeFront = true;
  showFront();
}
