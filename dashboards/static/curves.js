// One trial's curves, from the page itself or from its server. trial_table.py packs them.

function unpacked(text, start, length, digits) {
  // Base64 has four letters for every three bytes, so only the part that is wanted need be decoded.
  const group = Math.floor((start * 4) / 3);
  const letters = text.slice(group * 4, Math.ceil(((start + length) * 4) / 3) * 4);
  const bytes = new DataView(Uint8Array.from(atob(letters), (letter) => letter.charCodeAt(0)).buffer, start * 4 - group * 3);
  return Array.from({ length }, (_, place) => {
    const value = bytes.getFloat32(place * 4, true);
    return Number.isFinite(value) ? Number(value.toPrecision(digits)) : null;
  });
}

// For each column: the series `own` and, if the trial was rerun, `mean`, `min` and `max`.
async function curvesOf(trial) {
  const { curves, frames } = sweep();
  const packed = curves ?? (await fetched(`page/curves?${new URLSearchParams({ sweep: data.live.ids[chosen.sweep], trial })}`));
  const place = packed.trials.indexOf(trial);
  if (place < 0) return null;
  const start = packed.lengths.slice(0, place).reduce((sum, length) => sum + length, 0);
  const series = (column) => ({
    ...packed.fresh[trial]?.[column],
    own: unpacked(packed.own[column], start, packed.lengths[place], column === "epsilon" ? 4 : 7),
  });
  return Object.fromEntries(Object.keys(frames).map((column) => [column, series(column)]));
}
