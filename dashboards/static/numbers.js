// Scores and methods as text. No ε is rounded here: each arrives already rounded up.

// Ties go to the even digit, as they do in the figures that Python writes.
const decimals = (digits) =>
  new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits, roundingMode: "halfEven", useGrouping: false });
const FORMATS = Array.from({ length: 13 }, (_, digits) => decimals(digits));
const ONE_DECIMAL = FORMATS[1];

const percentText = (share) => `${ONE_DECIMAL.format(share * 100)}%`;
const scoreText = (score) => (sweep().metric.share ? percentText(score) : FORMATS[sweep().metric.decimals].format(score));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function changeText(change) {
  const size = sweep().metric.share ? `${ONE_DECIMAL.format(Math.abs(change) * 100)} points` : scoreText(Math.abs(change));
  return (change < 0 ? "−" : "+") + size;
}

function methodMark(method) {
  const look = data.looks[method];
  const glyph = element("span", { "aria-hidden": true, style: `color: ${look.colour}` }, look.glyph);
  return element("span", { class: "method" }, glyph, method);
}
