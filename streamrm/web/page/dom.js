// Building the page. Strings only ever become text nodes, so a name can never become markup.

export const byId = (id) => document.getElementById(id);

/** element("p.detail", "text", child): children that are null or false are left out. */
export function element(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes.filter(Boolean));
  node.append(...children.filter((child) => child !== null && child !== false));
  return node;
}

/** svg("line.grid", { x1: 0 }, child) */
export function svg(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  node.classList.add(...classes);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.append(...children);
  return node;
}

export const titled = (title, node) => Object.assign(node, { title });

export function withData(data, node) {
  Object.assign(node.dataset, data);
  return node;
}

export function styled(node, style) {
  Object.assign(node.style, style);
  return node;
}

/** Leaves alone what has not changed, so that a selection survives the next window. */
export function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

/** A screen reader announces a live region each time that it is written. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}
