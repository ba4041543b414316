// Folds the blocks of some trees into few enough boxes to look at.
import { FIRST_KEY } from '../../format/key.js';
import type { BlockOutline } from './outline.js';

/** How to draw trees. @public */
export interface PictureOptions {
  /** `'svg'` (the default), or `'dot'` for Graphviz. */
  format?: 'svg' | 'dot';
  /** The most boxes in a row: 12 by default, and at least 4. In a longer row, a box stands for several blocks. */
  width?: number;
}

/** One block, or several of one level. */
export interface Box {
  readonly name: string;
  /** What it is, who holds it, and how full it is. */
  readonly lines: readonly [string, string, string];
  readonly tooltip: string;
  readonly color: string;
  readonly fill: number;
  readonly isFolded: boolean;
  readonly children: Set<Box>;
}

/** What both formats show. */
export interface Picture {
  readonly title: string;
  /** From the top level down. */
  readonly rows: { readonly label: string; readonly boxes: Box[] }[];
  readonly legend: { readonly label: string; readonly color: string }[];
}

const TREE_COLORS = ['#9ecae9', '#a8dba0', '#d4b9e3', '#f5b3b0', '#9fdcd5', '#d9c2a7'];
const SHARED_COLOR = '#ffd970';
const OTHER_COLOR = '#d9d9d9';
const MOST_NAMED_HOLDERS = 3;

function counted(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString('en-US')} ${count === 1 ? one : many}`;
}

function isShared({ holders }: BlockOutline): boolean {
  return (holders & (holders - 1n)) !== 0n;
}

/** At most `width` groups of neighbours. Shared blocks stay apart from the others, and if they can, by their holders. */
function fold(level: readonly BlockOutline[], width: number): BlockOutline[][] {
  const blocks = level.toSorted((first, second) => (first.firstKey ?? FIRST_KEY).compare(second.firstKey ?? FIRST_KEY));
  if (blocks.length <= width) return blocks.map((block) => [block]);
  const fewKinds = new Set(blocks.map(({ holders }) => holders)).size <= (width * 2) / 3;
  const kindOf = (block: BlockOutline): unknown => (fewKinds ? block.holders : isShared(block));
  const size = Math.ceil(blocks.length / (width - new Set(blocks.map(kindOf)).size + 1));
  const groups: BlockOutline[][] = [];
  const open = new Map<unknown, BlockOutline[]>();
  for (const block of blocks) {
    const group = open.get(kindOf(block));
    if (group && group.length < size) group.push(block);
    else open.set(kindOf(block), (groups[groups.length] = [block]));
  }
  return groups;
}

function boxOf(blocks: readonly BlockOutline[], level: number, ids: readonly number[]): Box {
  const [first] = blocks;
  const isFolded = blocks.length > 1;
  const alike = blocks.every(({ holders }) => holders === first.holders);
  const anyHolder = blocks.reduce((all, { holders }) => all | holders, 0n);
  const holders = ids.filter((_, index) => (anyHolder >> BigInt(index)) & 1n);
  const fill = blocks.reduce((sum, block) => sum + block.fill, 0) / blocks.length;
  const count = blocks.reduce((sum, block) => sum + block.count, 0);
  const entries = level === 0 ? counted(count, 'item') : counted(count, 'child', 'children');
  const what = level === 0 ? counted(blocks.length, 'leaf', 'leaves') : counted(blocks.length, 'node');
  const named = holders.length <= MOST_NAMED_HOLDERS ? holders.join(' ') : `${holders.length} trees`;
  const who = alike ? named : isShared(first) ? 'shared' : 'not shared';
  const place = isFolded ? '' : ` at ${first.address}`;
  const start = first.firstKey ? `, from key ${first.firstKey.toString()}` : '';
  return {
    name: `b${first.address}`,
    lines: [isFolded ? what : entries, who, `${Math.round(fill * 100)}% full`],
    tooltip: `${what}${place} with ${entries}${start}, in tree ${holders.join(', ')}`,
    color: isShared(first) ? SHARED_COLOR : (alike && TREE_COLORS[ids.indexOf(holders[0])]) || OTHER_COLOR,
    fill,
    isFolded,
    children: new Set(),
  };
}

/** `levels` is the outline of the trees with these ids. */
export function layOut(levels: readonly BlockOutline[][], ids: readonly number[], width: number): Picture {
  const boxes = new Map<BlockOutline, Box>();
  const rows = levels.map((blocks, level) => ({
    label: `level ${level}`,
    boxes: fold(blocks, width).map((group) => {
      const box = boxOf(group, level, ids);
      for (const block of group) {
        boxes.set(block, box);
        for (const child of block.children) box.children.add(boxes.get(child) as Box);
      }
      return box;
    }),
  }));
  const legend = [
    ...ids.slice(0, TREE_COLORS.length).map((id, index) => ({ label: `only tree ${id}`, color: TREE_COLORS[index] })),
    { label: 'not shared', color: OTHER_COLOR },
    { label: 'shared', color: SHARED_COLOR },
  ].filter(({ color }) => rows.some((row) => row.boxes.some((box) => box.color === color)));
  const shared = levels.flat().filter(isShared).length;
  const title = `${counted(ids.length, 'tree')}: ${counted(boxes.size, 'block')}, ${shared.toLocaleString('en-US')} shared`;
  return { title, rows: rows.reverse(), legend };
}
