// The card for one point: its config and its curves.

let selectionsShown = 0;

function pick(trial, epoch) {
  chosen.point = { trial, epoch };
  showSelection();
  byId("selection").focus({ preventScroll: true });
  const gently = matchMedia("(prefers-reduced-motion: no-preference)").matches;
  byId("selection").scrollIntoView({ block: "nearest", behavior: gently ? "smooth" : "auto" });
}

async function showSelection() {
  const turn = ++selectionsShown;
  const point = selectedPoint();
  const row = point ? rowOf(point.trial) : -1;
  byId("selection").hidden = row < 0;
  markSelectedRow();
  markPicked(null);
  if (row < 0) return;
  const epoch = point.epoch || cell("epoch", row);
  const curves = await curvesOf(point.trial).catch(showProblem);
  if (turn !== selectionsShown) return;

  const place = { epsilon: curves?.epsilon.own[epoch - 1], score: curves?.[sweep().metric.column].own[epoch - 1] };
  if (chosen.point && place.epsilon != null && place.score != null) markPicked(place);
  showConfig(row, epoch, place);
  byId("selection-curves").hidden = !curves;
  if (curves) showCurves(point.trial, epoch, cell("method", row), curves);
}

function showConfig(row, epoch, { epsilon, score }) {
  const [trial, method, original] = ["trial", "method", "repeat_of"].map((name) => cell(name, row));
  const offer = sweep().offers.find((each) => each.trial === trial && each.epoch === epoch);
  const shipped = offer && offer === offerWithin(budget());
  byId("selection-title").textContent = `Trial ${trial}${epoch ? `, epoch ${epoch}` : ""}`;
  const remarks = [
    shipped ? `The config for a budget of ${budget()}.` : offer ? "On offer at its own ε." : "Not on offer at any budget.",
    original != null ? `A fresh-seed run of trial ${original}.` : null,
    `Status: ${cell("status", row)}, after ${counted(cell("epoch", row), "epoch")}.`,
  ];
  byId("selection-note").textContent = remarks.filter(Boolean).join(" ");
  byId("adopt").hidden = !offer || shipped;
  byId("adopt").onclick = () => {
    setBudget(offer.epsilon);
    byId("budget").focus();
  };

  const { label } = sweep().metric;
  const facts = [
    ["method", methodMark(method)],
    ["ε", method === "sgd" ? "not private" : epsilon],
    [`${label} of this run`, score == null ? null : scoreText(score)],
    ...sweep().table.settings.map((name) => [name, cell(name, row)]),
  ];
  const fact = ([term, value]) => (value == null ? null : element("div", {}, element("dt", {}, term), element("dd", {}, value)));
  fill(byId("selection-config"), ...facts.map(fact));
  byId("selection-error").hidden = !cell("error", row);
  byId("selection-error").textContent = cell("error", row);
}

function showCurves(trial, epoch, method, curves) {
  const frames = Object.entries(sweep().frames);
  const slots = charts(byId("selection-curves"), frames.length);
  const { colour, symbol, scale } = data.looks[method];
  frames.forEach(([column, frame], slot) => {
    const spec = structuredClone(frame);
    for (const trace of spec.data) {
      trace.y = curves[column][trace.meta.series] ?? [];
      trace.x = trace.y.map((_, place) => place + 1);
    }
    const own = spec.data.at(-1);
    Object.assign(own, { line: { ...own.line, color: colour }, marker: { color: colour, symbol, size: scale * (own.y.length > 40 ? 3 : 6) } });
    Object.assign(spec.layout.shapes[0], { x0: epoch, x1: epoch, visible: true });
    if (own.y.length <= 6) spec.layout.xaxis.dtick = 1;
    slots[slot].frame.hidden = own.y.every((value) => value === null);
    slots[slot].show(`trial-${trial}-${column}`, spec, { subject: `${chosen.sweep} ${trial}` });
  });
}
