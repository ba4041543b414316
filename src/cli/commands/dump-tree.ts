import { getI64, viewOf } from '../../base/bytes.js';
import { decodeText } from '../../base/text.js';
import { formatUuid, UUID_SIZE } from '../../base/uuid.js';
import { decodeChunk } from '../../format/chunk.js';
import { decodeDeviceItem } from '../../format/device-item.js';
import { decodeRootRef } from '../../format/root-item.js';
import * as internals from '../../internals/index.js';
import { type Item, ItemType, Key, ObjectId, type Trees } from '../../internals/index.js';
import type { Call } from '../call.js';
import { reading } from '../image.js';
import { unknownWord } from '../usage-error.js';
import { squeeze } from '../values.js';

type TypeName = keyof typeof ItemType;

const TYPE_NAMES = new Map(Object.entries(ItemType).map(([name, type]) => [type as number, name as TypeName]));
const TREE_IDS = new Map(
  Object.entries(ObjectId).flatMap(([name, id]) =>
    name.endsWith('_TREE') ? [[name.slice(0, -'_TREE'.length).toLowerCase().replaceAll('_', '-'), id as number]] : [],
  ),
);
/** Of the bytes of an item that has no decoder, such as checksums. */
const SHOWN_BYTES = 64;

/** The first 64-bit fields of an item. */
function numbers(...names: string[]): (item: Item) => object {
  return ({ data }) => Object.fromEntries(names.map((name, index) => [name, getI64(viewOf(data), 8 * index)]));
}

const extent = (item: Item): object[] => [
  numbers('refs', 'generation', 'flags')(item),
  ...internals.decodeBackrefs(item),
];

const DECODERS: Partial<Record<TypeName, (item: Item, sectorSize: number) => object>> = {
  INODE_ITEM: internals.decodeInodeItem,
  INODE_REF: internals.decodeInodeRefs,
  INODE_EXTREF: internals.decodeInodeRefs,
  XATTR_ITEM: internals.decodeDirEntries,
  DIR_ITEM: internals.decodeDirEntries,
  DIR_INDEX: internals.decodeDirEntries,
  EXTENT_DATA: internals.decodeFileExtent,
  ROOT_ITEM: ({ data }) => internals.decodeRootItem(data),
  ROOT_REF: ({ data }) => decodeRootRef(data),
  ROOT_BACKREF: ({ data }) => decodeRootRef(data),
  EXTENT_ITEM: extent,
  METADATA_ITEM: extent,
  EXTENT_DATA_REF: internals.decodeBackrefs,
  SHARED_DATA_REF: internals.decodeBackrefs,
  BLOCK_GROUP_ITEM: numbers('used', 'chunkObjectId', 'flags'),
  DEV_EXTENT: numbers('chunkTree', 'chunkObjectId', 'chunk', 'length'),
  DEV_ITEM: ({ data }) => decodeDeviceItem(data),
  CHUNK_ITEM: ({ key, data }, sectorSize) => {
    const { start, end, type, profile, stripes } = decodeChunk(key.offset, data, sectorSize);
    return [{ length: end - start, type, profile: profile.name }, ...stripes];
  },
};

function keyText(key: Key): string {
  return key.toString().replace(` ${key.type} `, ` ${TYPE_NAMES.get(key.type) ?? key.type} `);
}

/** A decoded value as what JSON can hold. */
function plain(value: unknown, name = ''): unknown {
  if (value instanceof Key) return keyText(value);
  if (value instanceof Uint8Array) {
    if (name === 'name') return decodeText(value);
    return /uuid|fsid/i.test(name) && value.length === UUID_SIZE
      ? formatUuid(value)
      : Buffer.from(value).toString('hex');
  }
  if (typeof value !== 'object' || value === null) return value;
  const fields = Object.entries(value).filter(([, field]) => field !== undefined);
  return Object.fromEntries(fields.map(([key, field]) => [key, plain(field, key)]));
}

function fieldsText(fields: unknown): string {
  const text = (value: unknown): string => (typeof value === 'object' ? `(${fieldsText(value)})` : String(value));
  return Object.entries(fields as object)
    .map(([name, value]) => `${name} ${name === 'mode' ? value.toString(8) : text(value)}`)
    .join(' ');
}

interface Dumped {
  readonly tree: number;
  /** The address of its leaf. */
  readonly leaf: number;
  readonly slot: number;
  readonly key: string;
  readonly size: number;
  readonly fields: readonly unknown[];
}

function decode(item: Item, sectorSize: number): unknown[] {
  const decoder = DECODERS[TYPE_NAMES.get(item.key.type) as TypeName];
  const raw = item.data.length > 0 ? { data: item.data.subarray(0, SHOWN_BYTES) } : [];
  return [decoder?.(item, sectorSize) ?? raw].flat().map((fields) => plain(fields));
}

/** A batch for each leaf. */
async function* dump(trees: Trees, ids: readonly number[], sectorSize: number): AsyncGenerator<Dumped[]> {
  for (const tree of ids) {
    const cursor = await trees.cursor(tree);
    let items: Dumped[] = [];
    for (let item = await cursor.seek(); item; item = await cursor.next()) {
      const [{ address: leaf, slot, count }] = cursor.path;
      items.push({
        tree,
        leaf,
        slot,
        key: keyText(item.key),
        size: item.data.length,
        fields: decode(item, sectorSize),
      });
      if (slot < count - 1) continue;
      yield items;
      items = [];
    }
  }
}

async function allTrees(trees: Trees): Promise<number[]> {
  const ids = new Set<number>([ObjectId.ROOT_TREE, ObjectId.CHUNK_TREE]);
  for await (const item of trees.items(ObjectId.ROOT_TREE)) {
    // The tree of a deleted subvolume may be partly gone.
    if (item.key.type === ItemType.ROOT_ITEM && internals.decodeRootItem(item.data).refs > 0)
      ids.add(item.key.objectId);
  }
  return [...ids];
}

function parseTree(text: string): number {
  if (/^\s*-?\d+\s*$/.test(text)) return Number(text);
  const name = squeeze(text)
    .replaceAll('_', '-')
    .replace(/-?tree$/, '');
  const id = TREE_IDS.get(name);
  if (id !== undefined) return id;
  throw unknownWord('tree', name, [...TREE_IDS.keys()], `give an id, or one of ${[...TREE_IDS.keys()].join(', ')}`);
}

function leafLines(items: readonly Dumped[]): string[] {
  return [
    `leaf ${items[0].leaf} tree ${items[0].tree} items ${items.length}`,
    ...items.flatMap(({ slot, key, size, fields }) => [
      `  item ${slot} key ${key} itemsize ${size}`,
      ...fields.map((part) => `    ${fieldsText(part)}`),
    ]),
  ];
}

export function dumpTree(call: Call): Promise<void> {
  const chosen = call.all('tree').map(parseTree);
  return reading(call, async (fs) => {
    const { sectorSize } = await fs.info();
    await internals.withTrees(fs, async (trees) =>
      call.list(dump(trees, chosen.length > 0 ? chosen : await allTrees(trees), sectorSize), leafLines),
    );
  });
}
