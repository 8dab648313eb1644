// When charts are drawn: one to a task, those in view at once, and the rest when the reader pauses.

const READERS_PAUSE = 700;
const waitingCharts = new Set();
let nextDrawing = null;
let lastActivity = 0;

function inView({ plot }) {
  const { top, bottom } = plot.getBoundingClientRect();
  return bottom >= 0 && top < innerHeight;
}

function drawSoon(delay = 0) {
  clearTimeout(nextDrawing);
  if (waitingCharts.size) nextDrawing = setTimeout(drawNext, delay);
}

function drawNow(chart) {
  if (waitingCharts.delete(chart)) chart.draw();
}

function drawNext() {
  if (!waitingCharts.size) return;
  const urgent = [...waitingCharts].find(inView);
  const wait = lastActivity + READERS_PAUSE - performance.now();
  if (!urgent && wait > 0) return drawSoon(wait);
  // One figure that fails should not hold up the others.
  drawSoon();
  drawNow(urgent ?? [...waitingCharts][0]);
  if (urgent) lastActivity = performance.now();
}

for (const kind of ["scroll", "input", "pointerdown", "keydown"]) {
  addEventListener(kind, () => {
    lastActivity = performance.now();
    drawSoon();
  });
}
addEventListener("beforeprint", () => [...waitingCharts].forEach(drawNow));
