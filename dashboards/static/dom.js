// Building and changing the document. Strings become text nodes, so users' text stays text.

const byId = (id) => document.getElementById(id);

function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") made.addEventListener(name, value);
    else if (value != null) made.setAttribute(name, value);
  }
  made.append(...children.filter((child) => child != null));
  return made;
}

// A control that is replaced hands the keyboard's focus to its successor with the same id.
function keepingFocus(change) {
  const focused = document.activeElement;
  change();
  if (focused?.id && !focused.isConnected) byId(focused.id)?.focus({ preventScroll: true });
}

const fill = (parent, ...children) =>
  keepingFocus(() => parent.replaceChildren(...children.filter((child) => child != null)));

const filledWith = new WeakMap();

// Only for HTML from our templates, which have escaped it.
function fillWithHtml(parent, html) {
  if (filledWith.get(parent) === html) return;
  filledWith.set(parent, html);
  keepingFocus(() => (parent.innerHTML = html));
}

function fillTabs(parent, prefix, names, chosen, choose) {
  const tab = (name, place) =>
    element("button", { type: "button", id: `${prefix}-${place}`, "aria-pressed": place === chosen, click: () => choose(place) }, name);
  fill(parent, ...names.map(tab));
}

function download(name, text, type) {
  const address = URL.createObjectURL(new Blob([text], { type }));
  element("a", { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}
