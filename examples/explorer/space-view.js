// The treemap of the directory that is on show.
import { arrowKeys, byId, element, formatSize, legend, visible } from './dom.js';
import { measureSpace, partAt } from './space.js';
import { runTask } from './tasks.js';
import { layOut } from './treemap.js';

/** In pixels. */
const HEADING = 19;
const PADDING = 2;
const SMALLEST_AREA = 150;
const DEEPEST = 3;

export class SpaceView {
  constructor(explorer) {
    this.explorer = explorer;
    this.total = element('span.muted');
    this.map = element('div.treemap', { role: 'group', ariaLabel: 'Treemap' });
    this.map.append(element('button.measure', { onclick: () => this.measure() }, 'Measure the whole volume'));
    byId('space').replaceChildren(
      element('div.heading', {}, element('h2', {}, 'Where the space went'), this.total),
      this.map,
      legend({ exclusive: 'exclusive', shared: 'shared, divided among its owners', other: 'other' }),
    );
    new ResizeObserver(() => this.draw()).observe(this.map);
  }

  measure() {
    this.map.replaceChildren(element('p.empty', {}, 'Measuring…'));
    return runTask('space', 'Measuring the space', async (job) => {
      this.top = await measureSpace(this.explorer, job).finally(() => this.map.replaceChildren());
      this.draw();
    });
  }

  draw() {
    const { map, top } = this;
    if (!top) return;
    const part = partAt(top, this.explorer.directory);
    this.total.textContent = `${formatSize(part?.bytes ?? 0)} of the ${formatSize(top.bytes)} stored`;
    if (!part) return map.replaceChildren(element('p.empty', {}, 'Nothing here is large enough to show.'));
    map.replaceChildren(...this.tiles(part, { x: 0, y: 0, width: map.clientWidth, height: map.clientHeight }, 1));
    arrowKeys(map);
  }

  *tiles(parent, area, depth) {
    const least = (parent.bytes * SMALLEST_AREA) / (area.width * area.height);
    const parts = [...parent.children.values()].filter(({ bytes }) => bytes >= least);
    const count = parent.children.size - parts.length;
    const rest = parts.reduce((left, { bytes }) => left - bytes, parent.bytes);
    if (count > 0 && rest > 0) parts.push({ name: `${count} smaller`, bytes: rest, shared: 0, children: new Map() });
    parts.sort((first, second) => second.bytes - first.bytes);
    for (const { part, x, y, width, height } of layOut(parts, area)) {
      const opened = part.children.size > 0 && depth < DEEPEST && width > 50 && height > 2.5 * HEADING;
      yield this.tile(part, { x, y, width, height }, opened);
      const inside = { x: x + PADDING, y: y + HEADING, width: width - 2 * PADDING, height: height - HEADING - PADDING };
      if (opened) yield* this.tiles(part, inside, depth + 1);
    }
  }

  tile({ name, path, bytes, shared }, { x, y, width, height }, opened) {
    const sizeFits = (width > 110 && height > 18) || (!opened && width > 54 && height > 34);
    const label = [
      width > 38 && height > 18 && element('span.name', {}, visible(name)),
      sizeFits && element('small', {}, formatSize(bytes)),
    ];
    const tile = path
      ? this.explorer.link(path, opened ? 'tile.opened' : 'tile', ...label)
      : element('div.tile.other', {}, ...label);
    tile.title =
      tile.ariaLabel = `${visible(path ?? name)}: ${formatSize(bytes)}, of which ${formatSize(shared)} shared`;
    Object.assign(tile.style, { left: `${x}px`, top: `${y}px`, width: `${width}px`, height: `${height}px` });
    tile.style.setProperty('--part', `${(100 * shared) / bytes}%`);
    return tile;
  }
}
