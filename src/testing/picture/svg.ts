import type { Box, Picture } from './layout.js';

const BOX_WIDTH = 92;
const BOX_HEIGHT = 56;
const COLUMN = 102;
const ROW = 112;
const MARGIN = 16;
const LEFT = 68;
const TOP = 72;
const LEGEND_COLUMN = 112;
const INK = '#333';

function rectangle(x: number, y: number, width: number, height: number, fill: string, stroke = INK): string {
  return `<rect x="${x}" y="${y}" width="${width}" height="${height}" rx="2" fill="${fill}" stroke="${stroke}"/>`;
}

/** A folded box looks like a stack, and the bar along a box's foot is its fill. */
function drawBox({ lines, tooltip, color, fill, isFolded }: Box, x: number, y: number): string {
  return [
    `<g transform="translate(${x} ${y})" text-anchor="middle"><title>${tooltip}</title>`,
    isFolded ? rectangle(3, 3, BOX_WIDTH, BOX_HEIGHT, color) : '',
    rectangle(0, 0, BOX_WIDTH, BOX_HEIGHT, color),
    ...lines.map((line, index) => `<text x="${BOX_WIDTH / 2}" y="${15 + 14 * index}">${line}</text>`),
    rectangle(4, BOX_HEIGHT - 8, BOX_WIDTH - 8, 4, '#fff', 'none'),
    rectangle(4, BOX_HEIGHT - 8, Math.round((BOX_WIDTH - 8) * fill), 4, INK, 'none'),
    '</g>',
  ].join('');
}

/** A picture as an SVG document. All its text is ours, and needs no escaping. */
export function toSvg({ title, rows, legend }: Picture): string {
  const columns = rows.reduce((most, { boxes }) => Math.max(most, boxes.length), 3);
  const width = MARGIN + Math.max(LEFT + columns * COLUMN, legend.length * LEGEND_COLUMN);
  const height = TOP + (rows.length - 1) * ROW + BOX_HEIGHT + MARGIN;
  const places = new Map<Box, { x: number; y: number }>();
  const edges: string[] = [];
  const shapes: string[] = [];
  for (const [row, { label, boxes }] of [...rows.entries()].reverse()) {
    const y = TOP + row * ROW;
    shapes.push(`<text x="${MARGIN}" y="${y + BOX_HEIGHT / 2 + 4}">${label}</text>`);
    for (const [column, box] of boxes.entries()) {
      const x = Math.round(LEFT + ((column + 0.5) * columns * COLUMN) / boxes.length);
      places.set(box, { x, y });
      shapes.push(drawBox(box, x - BOX_WIDTH / 2, y));
      const ends = [...box.children].flatMap((child) => places.get(child) ?? []);
      const path = ends.map((end) => `M${x} ${y + BOX_HEIGHT}L${end.x} ${end.y}`).join('');
      if (path) edges.push(`<path d="${path}" stroke="#888"/>`);
    }
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="11">`,
    rectangle(0, 0, width, height, '#fff', 'none'),
    `<text x="${MARGIN}" y="26" font-size="14" font-weight="bold">${title}</text>`,
    ...legend.map(({ label, color }, index) => {
      const x = MARGIN + index * LEGEND_COLUMN;
      return `${rectangle(x, 39, 12, 12, color)}<text x="${x + 17}" y="49">${label}</text>`;
    }),
    ...edges,
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
