// CSV in which no text can become a spreadsheet's formula.

function csvField(value) {
  if (typeof value !== "string") return value ?? "";
  const inert = /^ *[=+\-@\t\r\n]/.test(value) ? `'${value}` : value;
  return `"${inert.replaceAll('"', '""')}"`;
}

const csvText = (lines) => lines.map((line) => `${line.map(csvField).join(",")}\n`).join("");
