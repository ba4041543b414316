import { BtrfsError } from '../../base/errors.js';
import { andThen, type MaybePromise } from '../../base/promises.js';
import { BatchedScan, type Scan } from '../../base/scan.js';
import type { InodeReference, OwnedExtent } from '../../queries/owners/owners.js';
import type { FileState } from '../../files/state.js';
import { type RareJobs, rareJobs } from '../../jobs/on-demand.js';
import { addressAt, type DevicePlace, placesOf } from '../../volume/places.js';
import { toInteger } from '../arguments/values.js';
import type { Context } from '../context.js';
import { type QueryRange, toRange } from './fiemap.js';
import { booleanOption, requireKnownOptions } from '../arguments/options.js';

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

function ignoresOffset(options: { ignoreOffset?: boolean } | undefined): boolean {
  if (options === undefined) return false;
  requireKnownOptions(options, ['ignoreOffset']);
  return booleanOption('ignoreOffset', options.ignoreOffset ?? false);
}

export function backrefsOf({ access, mount }: Context): Backrefs {
  const { chunks, members } = mount.store.volume;
  const query = <T>(work: (jobs: RareJobs, state: FileState) => MaybePromise<T>): Promise<T> =>
    Promise.resolve(andThen(rareJobs(), (jobs) => access.read((state) => work(jobs, state))));

  async function* streamOwners(range: QueryRange | undefined): AsyncGenerator<OwnedExtent[]> {
    const { start, end } = toRange(range);
    for (let position = start; position < end;) {
      const batch = await query((jobs, state) => jobs.extentsWithin(state, position, end));
      const last = batch.at(-1);
      position = last ? last.address + last.length : end;
      yield batch;
    }
  }

  return {
    inodes: (address, options) =>
      query((jobs, state) => jobs.inodesAt(state, toInteger(address, 'address'), ignoresOffset(options))),
    roots: (address) => query((jobs, state) => jobs.rootsAt(state, toInteger(address, 'address'))),
    extent: (address) => query((jobs, state) => jobs.extentAt(state, toInteger(address, 'address'))),
    extents: (range) => new BatchedScan(() => streamOwners(range)),
    paths: (root, inode) =>
      query((jobs, { forest }) => jobs.inodePaths(forest, toInteger(root, 'root'), toInteger(inode, 'inode'))),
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
