// The sentences that open the page. answers.py words them for each offer.

function showOpening(offer, refusal) {
  byId("opening").classList.toggle("guesses", Boolean(offer?.guesses));
  if (!offer) return fill(byId("opening"), refusal);
  fill(byId("opening"), element("strong", {}, `Within ε = ${budget()}, ${offer.verdict}`), " ", offer.larger);
}

// The rule of `clearly_better` in findings/estimates.py, for two offers that both have an interval.
function clearlyDiffer(one, other) {
  const [higher, lower] = one.score > other.score ? [one, other] : [other, one];
  return higher.score - lower.score > Math.hypot(higher.score - higher.low, lower.high - lower.score);
}
