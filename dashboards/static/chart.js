// One Plotly figure in the page, with its buttons. It keeps the reader's zoom when its data change.

const PLOT_OPTIONS = { displayModeBar: false, showTips: false, doubleClick: false, showAxisRangeEntryBoxes: false };
const AXES = ["xaxis", "yaxis"];

class Chart {
  constructor(parent) {
    const tool = (text, label, click) => element("button", { type: "button", class: "quiet", "aria-label": label, click }, text);
    const saver = (format) => tool(format.toUpperCase(), `Save as ${format.toUpperCase()}`, () => this.save(format));
    this.reset = tool("Reset zoom", null, () => this.unzoom());
    this.plot = element("div", { class: "plot", role: "img" });
    this.frame = element("figure", { class: "chart" }, this.plot, element("div", { class: "tools" }, this.reset, saver("svg"), saver("png")));
    this.zoom = {};
    this.reset.hidden = true;
    parent.append(this.frame);
    new ResizeObserver(() => this.spec && this.size() !== this.drawnSize && this.redraw()).observe(this.plot);
  }

  size() {
    return `${this.plot.clientWidth} ${this.plot.clientHeight}`;
  }

  // The zoom lasts for as long as `subject` is the same. `adjust` may change a copy of the layout.
  show(name, spec, { subject = name, adjust = () => {} } = {}) {
    if (subject !== this.subject) this.zoom = {};
    Object.assign(this, { name, spec, subject, adjust });
    this.frame.dataset.figure = name;
    this.frame.classList.toggle("blank", !spec.data.length);
    const titles = ["yaxis", "xaxis"].map((axis) => spec.layout[axis].title?.text).filter(Boolean);
    const excuse = spec.data.length ? null : spec.layout.annotations[0].text.replaceAll("<br>", " ");
    const description = excuse ?? (titles.length === 2 ? titles.join(" against ") : name.replaceAll("-", " "));
    this.plot.setAttribute("aria-label", description);
    this.redraw();
  }

  redraw() {
    waitingCharts.add(this);
    drawSoon();
    this.plot.setAttribute("aria-busy", true);
  }

  draw() {
    this.drawnSize = this.size();
    this.plot.setAttribute("aria-busy", false);
    if (!this.plot.clientWidth) return;
    // Plotly writes into what it is given.
    const { data: traces, layout } = structuredClone(this.spec);
    this.adjust(layout);
    for (const [axis, range] of Object.entries(this.zoom)) Object.assign(layout[axis], { range: [...range], autorange: false });
    Object.assign(layout, { template: data.templates[scheme()], width: this.plot.clientWidth, height: this.plot.clientHeight });
    // This keeps the methods that the reader hid from the legend hidden.
    layout.legend = { ...layout.legend, uirevision: this.subject };
    // Starting over the axis labels saves a narrow legend a row.
    if (layout.width < 480) layout.legend.x = -0.15;
    // On a touch screen, a drag should scroll the page.
    if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
    const first = !this.plot.on;
    Plotly.react(this.plot, traces, layout, PLOT_OPTIONS);
    if (first) this.listen();
    this.reset.hidden = !Object.keys(this.zoom).length;
  }

  listen() {
    this.plot.on("plotly_relayout", (change) => {
      const moved = AXES.filter((axis) => Object.keys(change).some((key) => key.startsWith(`${axis}.range`)));
      for (const axis of moved) this.zoom[axis] = [...this.plot.layout[axis].range];
      if (moved.length) this.reset.hidden = false;
    });
    this.plot.on("plotly_doubleclick", () => this.unzoom());
    this.plot.on("plotly_click", ({ points: [point] }) => {
      if (!point?.customdata) return;
      const other = point.data.meta?.other;
      if (other != null) chooseSweep(other + (other >= chosen.sweep));
      pick(...point.customdata);
    });
  }

  unzoom() {
    this.zoom = {};
    this.redraw();
  }

  save(format) {
    drawNow(this);
    const size = { width: Math.max(this.plot.clientWidth, 720), height: Math.max(this.plot.clientHeight, 420) };
    Plotly.downloadImage(this.plot, { format, filename: fileName(this.name), scale: format === "png" ? 2 : 1, ...size });
  }
}

const chartsIn = new Map();

function charts(parent, count) {
  if (!chartsIn.has(parent)) chartsIn.set(parent, []);
  const made = chartsIn.get(parent);
  while (made.length < count) made.push(new Chart(parent));
  return made;
}
