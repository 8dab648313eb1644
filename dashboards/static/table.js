// The table of trials: filtered, sorted, and shown a page at a time.

const PAGE_ROWS = 15;
const WORD_COLUMNS = ["trial", "method", "status"];
const COMPARISONS = { "<": (a, b) => a < b, "<=": (a, b) => a <= b, ">": (a, b) => a > b, ">=": (a, b) => a >= b, "=": (a, b) => a === b };
const listing = { by: "trial", direction: 1, page: 0 };

function columnNamed(word) {
  const { values, listed } = sweep().table;
  const spellings = (name) => [name, name.replace(/^val_/, ""), listed[name] ?? name].map((spelling) => spelling.toLowerCase());
  return Object.keys(values).find((name) => spellings(name).includes(word));
}

// A term is a comparison, such as lr>0.1 or accuracy>=90%, or a word to find in any column of text.
function termTest(term) {
  const [, word, operator, digits, percent] = term.match(/^(.+?)(<=|>=|<|>|=)([-+.\de]+)(%?)$/) ?? [];
  const name = operator && columnNamed(word);
  if (name) return (row) => cell(name, row) != null && COMPARISONS[operator](cell(name, row), digits / (percent ? 100 : 1));
  const { values } = sweep().table;
  const texts = Object.keys(values).filter((each) => values[each].some((value) => typeof value === "string"));
  return (row) => String(cell("trial", row)) === term || texts.some((each) => String(cell(each, row) ?? "").toLowerCase().includes(term));
}

function listedRows() {
  const terms = byId("filter-text").value.toLowerCase().replace(/\s*(<=|>=|<|>|=)\s*/g, "$1").split(/\s+/);
  const tests = terms.filter(Boolean).map(termTest);
  for (const name of ["method", "status"]) {
    const wanted = byId(`filter-${name}`).value;
    if (wanted) tests.push((row) => cell(name, row) === wanted);
  }
  if (byId("filter-front").checked) tests.push((row) => cell("on_front", row));
  const rows = Array.from({ length: sweep().table.rows }, (_, row) => row).filter((row) => tests.every((test) => test(row)));
  return rows.sort((first, second) => {
    const [a, b] = [cell(listing.by, first), cell(listing.by, second)];
    // Blanks come last in both directions.
    return a == null || b == null ? (a == null) - (b == null) : listing.direction * ((a > b) - (a < b));
  });
}

function headingCell([name, text], place) {
  const click = () => {
    Object.assign(listing, { direction: listing.by === name ? -listing.direction : 1, by: name, page: 0 });
    showTable();
  };
  const sort = listing.by !== name ? null : listing.direction > 0 ? "ascending" : "descending";
  const button = element("button", { type: "button", class: "link", id: `sort-${place}`, click }, text);
  return element("th", { scope: "col", class: WORD_COLUMNS.includes(name) ? "words" : null, "aria-sort": sort }, button);
}

function bodyCell(name, row) {
  const value = cell(name, row);
  if (value == null) return element("td", { class: "none" }, "–");
  const words = (...children) => element("td", { class: "words" }, ...children);
  if (name === "trial") return words(element("button", { type: "button", class: "link", id: `trial-${value}`, "aria-label": `Trial ${value}` }, value));
  if (name === "method") return words(methodMark(value));
  if (name === "status") {
    const remark = cell("on_front", row) ? "on the front" : cell("repeat_of", row) != null ? `rerun of ${cell("repeat_of", row)}` : null;
    return words(value, remark && element("span", { class: "note" }, ` · ${remark}`));
  }
  return element("td", {}, name === sweep().metric.column ? scoreText(value) : name === "seconds" ? value.toFixed(1) : value);
}

function fillChoices(name, everything) {
  const select = byId(`filter-${name}`);
  const choices = ["", ...[...new Set([...sweep().table.values[name], select.value])].filter(Boolean).sort()];
  // Replacing the options would close the list in the reader's hands.
  if (String([...select.options].map((option) => option.value)) === String(choices) && select.length) return;
  fill(select, ...choices.map((choice) => new Option(choice || everything, choice, false, choice === select.value)));
}

function showTable() {
  const { listed, values } = sweep().table;
  if (!(listing.by in values)) listing.by = "trial";
  fillChoices("method", "All methods");
  fillChoices("status", "Any status");
  const rows = listedRows();
  const pages = Math.max(1, Math.ceil(rows.length / PAGE_ROWS));
  listing.page = Math.min(listing.page, pages - 1);
  const first = listing.page * PAGE_ROWS;
  const shown = rows.slice(first, first + PAGE_ROWS);
  const line = (row) => element("tr", { "data-trial": cell("trial", row) }, ...Object.keys(listed).map((name) => bodyCell(name, row)));
  fill(byId("table").tHead, element("tr", {}, ...Object.entries(listed).map(headingCell)));
  fill(byId("table").tBodies[0], ...shown.map(line));
  byId("count").textContent = rows.length ? `${first + 1}–${first + shown.length} of ${counted(rows.length, "run")}, each at its last epoch` : "No trial matches.";
  byId("previous").disabled = listing.page === 0;
  byId("next").disabled = listing.page === pages - 1;
  markSelectedRow();
}

function markSelectedRow() {
  for (const line of byId("table").tBodies[0].rows) line.setAttribute("aria-current", Number(line.dataset.trial) === selectedPoint()?.trial);
}

function startTable() {
  const turnTo = (page) => {
    listing.page = page;
    showTable();
  };
  document.querySelector(".filters").addEventListener("input", () => turnTo(0));
  byId("previous").addEventListener("click", () => turnTo(listing.page - 1));
  byId("next").addEventListener("click", () => turnTo(listing.page + 1));
  byId("csv").addEventListener("click", () => {
    const { listed, values } = sweep().table;
    const names = [...new Set([...Object.keys(listed), ...Object.keys(values)])];
    download(fileName("trials.csv"), csvText([names, ...listedRows().map((row) => names.map((name) => cell(name, row)))]), "text/csv");
  });
}
