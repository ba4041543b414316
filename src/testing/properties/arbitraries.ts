import type { MountOptions } from '../../api/arguments/options.js';
import type { MkfsOptions } from '../../api/images/mkfs.js';
import { SeededRandom } from '../../base/random.js';
import { KiB } from '../../base/size.js';
import { ItemType } from '../../format/constants.js';
import { Key } from '../../format/key.js';
import { maxItemSize } from '../../format/tree-block.js';
import { anyOf, type Arbitrary, type FastCheck, type Generators, generatorsOf } from './fast-check.js';

/** Inputs that are hard for btrfs. All shrink towards the plainest. @public */
export interface Arbitraries {
  /** Keys that mostly cluster and often repeat, and sometimes have the extreme values of each field, or any 64 bits. */
  key(): Arbitrary<Key>;
  /** Values of at most `maxSize` bytes, many of them tiny or nearly the largest. The default fits any `ScratchTree`. */
  value(maxSize?: number): Arbitrary<Uint8Array>;
  /** File names: a few short ones, the longest, some that are not ASCII, and sixteen that have one hash. */
  name(): Arbitrary<string>;
  /** Lists of 2 to 16 different names that have one hash, and so share a directory item. */
  collidingNames(): Arbitrary<string[]>;
  /** File sizes and offsets up to 256 KiB, many within a byte of the inline limit, a sector or a compressed extent. */
  size(): Arbitrary<number>;
  /** Options of `mkfs` that suit one device of 64 MiB or more. */
  mkfsOptions(): Arbitrary<MkfsOptions>;
  /** Options of a writable `mount`. None starts a thread or a timer, so that a failure replays. */
  mountOptions(): Arbitrary<MountOptions>;
}

/** Both have one CRC32C, so swapping them anywhere in a name keeps its hash. */
const TWINS = ['edknxurb', 'vrsvxkqp'];
const TWINS_IN_A_NAME = 4;
const COLLIDING_NAMES = 2 ** TWINS_IN_A_NAME;
const SIZE_EDGES = [1, 2048, 4 * KiB, 8 * KiB, 16 * KiB, 64 * KiB, 128 * KiB];

function collidingName(number: number): string {
  return Array.from({ length: TWINS_IN_A_NAME }, (_, place) => TWINS[(number >> place) & 1]).join('');
}

/** Bytes that do not compress, the same for the same seed. */
export function noise(length: number, seed: number): Uint8Array {
  const bytes = new Uint8Array(length);
  new SeededRandom(seed).fill(bytes);
  return bytes;
}

/** Sizes of at most `most`, many of them tiny or nearly that. */
export function valueSize(fc: Generators, most: number): Arbitrary<number> {
  const few = fc.nat(Math.min(most, 30));
  return anyOf(
    fc,
    fc.nat(most),
    few,
    few.map((less) => most - less),
  );
}

function key(fc: Generators): Arbitrary<Key> {
  const type = fc.constantFrom<number>(
    0,
    ItemType.INODE_ITEM,
    ItemType.DIR_ITEM,
    ItemType.EXTENT_DATA,
    ItemType.EXTENT_ITEM,
    255,
  );
  const edge = fc.constantFrom<number>(0, 1, 0x7fffffff, -0x80000000, -1);
  const ofHalves = (half: Arbitrary<number>, types: Arbitrary<number>): Arbitrary<Key> =>
    fc.tuple(half, half, types, half, half).map((fields) => new Key(...fields));
  const near = (objects: number, types: Arbitrary<number>, offsets: number): Arbitrary<Key> =>
    fc.tuple(fc.nat(objects), types, fc.nat(offsets)).map((fields) => Key.of(...fields));
  return anyOf(
    fc,
    near(0, fc.nat(0), 1000),
    near(1, fc.nat(0), 7),
    near(2, type, 300),
    ofHalves(edge, type),
    ofHalves(fc.integer(), fc.nat(255)),
  );
}

function mkfsOptions(fc: Generators): Arbitrary<MkfsOptions> {
  const flag = fc.boolean();
  return fc
    .record({
      nodeSize: fc.constantFrom('4K', '8K', '16K', '64K'),
      checksum: fc.constantFrom('crc32c', 'xxhash', 'sha256', 'blake2'),
      metadata: fc.constantFrom('single', 'dup'),
      features: fc.record({
        mixedGroups: flag,
        skinnyMetadata: flag,
        noHoles: flag,
        extendedRefs: flag,
        freeSpaceTree: flag,
        blockGroupTree: flag,
      }),
    })
    .map(({ nodeSize, checksum, metadata, features }) => ({
      nodeSize,
      checksum,
      metadata,
      features: {
        ...features,
        mixedGroups: features.mixedGroups && nodeSize === '4K',
        blockGroupTree: features.blockGroupTree && features.freeSpaceTree && features.noHoles,
      },
    }));
}

function mountOptions(fc: Generators): Arbitrary<MountOptions> {
  return fc
    .record({
      compress: fc.constantFrom('no', 'lzo', 'zlib:1', 'zstd:1'),
      cacheSize: fc.constantFrom('64M', '0'),
      dirtySize: fc.constantFrom('64M', '1M'),
      readahead: fc.boolean(),
    })
    .map((options) => ({ ...options, threadPool: 0, commitInterval: 0 }));
}

/** Arbitraries for properties of trees and volumes, made with your own `fast-check` module. @public */
export function arbitraries(fastCheck: FastCheck): Arbitraries {
  const fc = generatorsOf(fastCheck);
  return {
    key: () => key(fc),
    value: (maxSize = maxItemSize(512)) =>
      fc.tuple(valueSize(fc, maxSize), fc.nat(255)).map(([size, seed]) => noise(size, seed)),
    name: () =>
      anyOf<string>(
        fc,
        fc.constantFrom('a', 'b', 'c'),
        fc.constantFrom('a', 'b', 'n'.repeat(255), 'é 木'),
        fc.nat(COLLIDING_NAMES - 1).map(collidingName),
      ),
    collidingNames: () =>
      fc
        .tuple(fc.integer({ min: 2, max: COLLIDING_NAMES }), fc.nat(COLLIDING_NAMES - 1))
        .map(([length, order]) => Array.from({ length }, (_, index) => collidingName(index ^ order))),
    size: () =>
      anyOf(
        fc,
        fc.nat(256 * KiB),
        fc.nat(3000),
        fc.tuple(fc.constantFrom(...SIZE_EDGES), fc.integer({ min: -1, max: 1 })).map(([edge, off]) => edge + off),
      ),
    mkfsOptions: () => mkfsOptions(fc),
    mountOptions: () => mountOptions(fc),
  };
}
