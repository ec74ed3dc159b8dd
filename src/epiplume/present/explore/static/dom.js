// Elements are built from text nodes alone, so a model's labels can never become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A message as a sentence, with what stands between backticks as code. */
export function sentence(text) {
  const capital = text.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1));
  const parts = (/[.?]$/.test(text) ? capital : capital + ".").split("`");
  return parts.map((part, i) => (i % 2 ? element("code", {}, part) : part));
}

/** Rebuilds an element only if `key` has changed, so that the keyboard's focus survives a frame. */
export function refill(parent, key, children) {
  const text = JSON.stringify(key);
  if (parent.filledWith === text) return;
  parent.filledWith = text;
  parent.replaceChildren(...children());
}

export function download(name, blob) {
  const link = element("a", { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
