// Elements are built here and nowhere else. Strings only ever become text nodes, so nothing from an image is markup.

export const byId = (id) => document.getElementById(id);

/** `element('button.row.open', { onclick }, 'text', child)`. Children that are false or undefined are left out. */
export function element(selector, { style, ...properties } = {}, ...children) {
  const [tag, ...classes] = selector.split('.');
  const made = Object.assign(document.createElement(tag), properties);
  made.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(style ?? {})) made.style.setProperty(name, value);
  made.append(...children.filter(Boolean));
  return made;
}

/** A name with its control characters, direction overrides and bytes that are not UTF-8 made visible. */
export function visible(name) {
  return name.replace(/[\p{Cc}\p{Cs}\p{Bidi_Control}]/gu, (character) => {
    const code = character.charCodeAt(0);
    const isByte = code < 0x80 || code >> 8 === 0xdc;
    return isByte ? `\\x${(code & 0xff).toString(16).padStart(2, '0')}` : `\\u${code.toString(16).padStart(4, '0')}`;
  });
}

export function formatSize(bytes) {
  const power = Math.max(0, Math.floor(Math.log2(bytes) / 10));
  const value = bytes / 1024 ** power;
  return power === 0 ? `${Math.round(bytes)} B` : `${value.toFixed(value < 10 ? 1 : 0)} ${'KMGTPE'[power - 1]}iB`;
}

export const joinPath = (directory, name) => `${directory === '/' ? '' : directory}/${name}`;
export const parentOf = (path) => path.slice(0, path.lastIndexOf('/')) || '/';

export function legend(entries) {
  const keys = Object.entries(entries).map(([kind, text]) => element('span', {}, element(`i.swatch.${kind}`), text));
  return element('p.legend', {}, ...keys);
}

const STEPS = {
  ArrowDown: 1,
  ArrowRight: 1,
  ArrowUp: -1,
  ArrowLeft: -1,
  PageDown: 10,
  PageUp: -10,
  End: 1e9,
  Home: -1e9,
};

/** Makes the buttons in `group` one stop for the Tab key, with the arrow keys moving among them. */
export function arrowKeys(group) {
  const buttons = () => [...group.querySelectorAll('button')];
  const makeStop = (stop) => buttons().forEach((button) => (button.tabIndex = button === stop ? 0 : -1));
  makeStop(group.querySelector('button:focus') ?? group.querySelector('[aria-current=true]') ?? buttons()[0]);
  group.onkeydown = (event) => {
    if (!(event.key in STEPS) || event.altKey || event.metaKey) return;
    event.preventDefault();
    const all = buttons();
    const next = all[Math.max(0, Math.min(all.indexOf(event.target) + STEPS[event.key], all.length - 1))];
    makeStop(next);
    next.focus();
  };
  return group;
}

/** Marks one button of a group as the chosen one. */
export function markCurrent(group, isCurrent) {
  for (const button of group.querySelectorAll('button')) button.ariaCurrent = String(isCurrent(button));
  arrowKeys(group);
}
