import type { Box, Picture } from './layout.js';

function drawBox({ name, lines, tooltip, color, isFolded, children }: Box): string[] {
  const shape = isFolded ? 'box3d' : 'box';
  const node = `  ${name} [label="${lines.join('\\n')}", shape=${shape}, fillcolor="${color}", tooltip="${tooltip}"];`;
  return [node, ...Array.from(children, (child) => `  ${name} -> ${child.name};`)];
}

/** A picture in the language of Graphviz. */
export function toDot({ title, rows }: Picture): string {
  return [
    'digraph trees {',
    `  graph [label="${title}", labelloc=t, fontname="sans-serif"];`,
    '  node [style=filled, fontname="sans-serif", fontsize=11];',
    ...rows.flatMap(({ boxes }) => [
      ...boxes.flatMap(drawBox),
      `  { rank=same; ${boxes.map(({ name }) => name).join('; ')} }`,
    ]),
    '}\n',
  ].join('\n');
}
