// Light or dark: the system's choice, until the reader makes one.

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const scheme = () => document.documentElement.dataset.scheme ?? (prefersDark.matches ? "dark" : "light");

function startScheme(changed = () => {}) {
  const other = () => (scheme() === "dark" ? "light" : "dark");
  const relabel = () => (byId("scheme").textContent = other() === "dark" ? "Dark theme" : "Light theme");
  const follow = () => {
    relabel();
    changed();
  };
  // Storage is refused in some mail viewers and private windows; the choice then lasts for this page only.
  const withStorage = (use) => {
    try {
      return use(localStorage);
    } catch {
      return null;
    }
  };
  const kept = withStorage((storage) => storage.getItem("d2p2-scheme"));
  if (kept === "light" || kept === "dark") document.documentElement.dataset.scheme = kept;
  relabel();
  prefersDark.addEventListener("change", follow);
  byId("scheme").addEventListener("click", () => {
    document.documentElement.dataset.scheme = other();
    withStorage((storage) => storage.setItem("d2p2-scheme", scheme()));
    follow();
  });
}
