// Builds and updates the document. Strings only ever become text nodes and attribute values, never markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// patch makes shown look like wanted. It leaves equal nodes alone, so that a selection survives.
export function patch(shown, wanted) {
  if (shown.isEqualNode(wanted)) return;
  if (!shown.cloneNode(false).isEqualNode(wanted.cloneNode(false))) return shown.replaceWith(wanted);
  const old = [...shown.childNodes], fresh = [...wanted.childNodes];
  fresh.forEach((child, i) => (old[i] ? patch(old[i], child) : shown.append(child)));
  old.slice(fresh.length).forEach((child) => child.remove());
}
