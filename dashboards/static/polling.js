// Asking the server for news, for as long as the page is open.

const LEAST_PAUSE = 1500;

async function fetched(address) {
  const response = await fetch(address).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (!response.ok) throw new Error((await response.json().catch(() => ({}))).error ?? `The server answered ${response.status}.`);
  return response.status === 204 ? null : response.json();
}

function showProblem(error) {
  byId("connection").hidden = !error;
  byId("connection").textContent = error ? `${error.message} This page shows the last that it heard, and keeps trying.` : "";
}

async function poll(refresh) {
  for (let pause = LEAST_PAUSE; ; ) {
    await new Promise((resume) => setTimeout(resume, pause));
    if (document.hidden) continue;
    const began = performance.now();
    await refresh().then(() => showProblem(null), showProblem);
    // A large sweep is slow to redraw, and the server may share its machine with the trials.
    pause = Math.max(LEAST_PAUSE, 3 * (performance.now() - began));
  }
}
