import { BtrfsError } from '../base/errors.js';
import { andThen } from '../base/promises.js';
import { BatchedScan, type Scan } from '../base/scan.js';
import type { InodeReference, OwnedExtent } from '../files/owners.js';
import { type RareJobs, rareJobs } from '../jobs/on-demand.js';
import type { ExtentRecord } from '../space/backrefs/extent-reader.js';
import type { BackrefWalker } from '../space/backrefs/walker.js';
import type { Forest } from '../transaction/forest.js';
import { addressAt, type DevicePlace, placesOf } from '../volume/places.js';
import { toInteger } from './arguments.js';
import { call, type Context } from './context.js';
import { type QueryRange, toRange } from './fiemap.js';
import { booleanOption, requireKnownOptions } from './options.js';

/**
 * From a logical address to its owners. Changes count at once, committed or not, and a deleted subvolume owns nothing.
 * An address that nothing uses is `ENOENT`.
 * @public
 */
export interface Backrefs {
  /**
   * The places in files that hold the byte at an address, as Linux's LOGICAL_INO gives them, by root, inode and offset.
   * With `ignoreOffset`, and in a compressed extent, it is the start of each range that uses any of the extent.
   * As on Linux, the address of a tree block is `ENOENT`.
   */
  inodes(address: number, options?: { ignoreOffset?: boolean }): Promise<InodeReference[]>;
  /** The ids of the trees that use any of the data extent or the tree block at an address, rising. */
  roots(address: number): Promise<number[]>;
  /** Every name of an inode, as a path from the top of its subvolume with a leading `/`. */
  paths(root: number, inode: number): Promise<string[]>;
  /** The data extent or tree block that holds an address, with all its owners. */
  extent(address: number): Promise<OwnedExtent>;
  /** The same for each one that overlaps a range of addresses, in order and in one pass. */
  extents(range?: QueryRange): Scan<OwnedExtent>;
  /** Where each copy of an address lies on the devices. `ENOENT` if no chunk holds it. */
  toDevice(address: number): Promise<DevicePlace[]>;
  /** The address of the byte at an offset of a device. `ENOENT` for parity and for space that no chunk holds. */
  fromDevice(device: number, offset: number): Promise<number>;
}

type Walk<T> = (forest: Forest, walker: BackrefWalker, extent: ExtentRecord) => Promise<T>;

const BATCH_EXTENTS = 512;
/** An extent can have thousands of owners, so these bound a batch too. */
const BATCH_OWNERS = 8192;

async function* streamOwners({ access }: Context, range: QueryRange | undefined): AsyncGenerator<OwnedExtent[]> {
  const { start, end } = toRange(range);
  const { BackrefWalker, describeOwners } = await rareJobs();
  for (let position = start; position < end;) {
    const batch = await call('backrefs', undefined, () =>
      access.read(async ({ forest, backrefs }) => {
        const walker = await BackrefWalker.of(backrefs);
        const described: OwnedExtent[] = [];
        let owners = 0;
        for (const record of await walker.extents.within(position, end, BATCH_EXTENTS)) {
          const extent = await describeOwners(forest, walker, record);
          described.push(extent);
          if ((owners += extent.references.length + extent.roots.length) >= BATCH_OWNERS) break;
        }
        return described;
      }),
    );
    const last = batch.at(-1);
    position = last ? last.address + last.length : end;
    yield batch;
  }
}

export function backrefsOf(context: Context): Backrefs {
  const { access } = context;
  const { chunks, members } = context.mount.store.volume;
  const walkFrom = <T>(address: number, choose: (jobs: RareJobs) => Walk<T>): Promise<T> =>
    call('backrefs', undefined, async () => {
      const jobs = await rareJobs();
      return access.read(({ forest, backrefs }) =>
        Promise.resolve(
          andThen(jobs.BackrefWalker.of(backrefs), (walker) =>
            andThen(jobs.requireExtent(walker, toInteger(address, 'address')), (extent) =>
              choose(jobs)(forest, walker, extent),
            ),
          ),
        ),
      );
    });

  return {
    async inodes(address, options) {
      if (options !== undefined) requireKnownOptions(options, ['ignoreOffset']);
      const whole = booleanOption('ignoreOffset', options?.ignoreOffset ?? false);
      return await walkFrom(
        address,
        (jobs) => (forest, walker, extent) =>
          jobs.owningInodes(forest, walker, extent, whole ? undefined : address - extent.address),
      );
    },
    roots: (address) => walkFrom(address, (jobs) => jobs.owningRoots),
    extent: (address) => walkFrom(address, (jobs) => jobs.describeOwners),
    extents: (range) => new BatchedScan(() => streamOwners(context, range)),
    paths: (root, inode) =>
      call('backrefs', undefined, async () => {
        const { inodePaths } = await rareJobs();
        return access.read(({ forest }) => inodePaths(forest, toInteger(root, 'root'), toInteger(inode, 'inode')));
      }),
    toDevice: (address) =>
      access.read(async () => {
        const chunk = chunks.find(toInteger(address, 'address'));
        if (!chunk) throw new BtrfsError('ENOENT', `no chunk holds the address ${address}`);
        return placesOf(chunk, address);
      }),
    fromDevice: (device, offset) =>
      access.read(async () => {
        if (!members.has(toInteger(device, 'device'))) throw new BtrfsError('ENODEV', `there is no device ${device}`);
        const address = addressAt(chunks.all, { device, offset: toInteger(offset, 'offset') });
        if (typeof address === 'number') return address;
        throw new BtrfsError('ENOENT', `offset ${offset} of device ${device} has no address: it is ${address}`);
      }),
  };
}
