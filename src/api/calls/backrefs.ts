import { BtrfsError } from '../../base/errors.js';
import { BatchedScan, type Scan } from '../../base/scan.js';
import { requireWholeVolume } from '../../files/access/confinement.js';
import type { FileState } from '../../files/state.js';
import type { InodeReference, OwnedExtent } from '../../queries/owners/owners.js';
import type { Owners } from '../../queries/owners/seen-from.js';
import { type Loaded, OnDemand } from '../../task/on-demand.js';
import { ready, type Task } from '../../task/task.js';
import { addressAt, type DevicePlace, placesOf } from '../../volume/places.js';
import { booleanOption, requireKnownOptions } from '../arguments/options.js';
import { toInteger } from '../arguments/values.js';
import type { Context } from '../context.js';
import { promiseCalls } from '../drivers.js';
import { type QueryRange, toRange } from './fiemap.js';

/** The code that finds the owners of extents. */
export const ownersCode = new OnDemand(() => import('../../queries/owners/seen-from.js'));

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
  /** Every name of an inode, as a path from the top of its subvolume with a leading `/`; in a view, from its top. */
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

function* ask<T>(code: Loaded<typeof ownersCode>, state: FileState, work: (owners: Owners) => Task<T>): Task<T> {
  return yield* work(yield* code.ownersSeenFrom(state));
}

function* query<T>({ access }: Context, work: (owners: Owners) => Task<T>): Task<T> {
  const code = yield* ownersCode;
  return yield* access.read((state) => ask(code, state, work));
}

function inodes(context: Context, address: number, options?: { ignoreOffset?: boolean }): Task<InodeReference[]> {
  return query(context, (owners) => owners.inodesAt(toInteger(address, 'address'), ignoresOffset(options)));
}

function roots(context: Context, address: number): Task<number[]> {
  return query(context, (owners) => owners.rootsAt(toInteger(address, 'address')));
}

function extent(context: Context, address: number): Task<OwnedExtent> {
  return query(context, (owners) => owners.extentAt(toInteger(address, 'address')));
}

function paths(context: Context, root: number, inode: number): Task<string[]> {
  return query(context, (owners) => owners.paths(toInteger(root, 'root'), toInteger(inode, 'inode')));
}

function toDevice({ access, mount }: Context, address: number): Task<DevicePlace[]> {
  return access.read(({ scope }) => {
    requireWholeVolume(scope, 'look at devices');
    const chunk = mount.store.volume.chunks.find(toInteger(address, 'address'));
    if (!chunk) throw new BtrfsError('ENOENT', `no chunk holds the address ${address}`);
    return ready(placesOf(chunk, address));
  });
}

function fromDevice({ access, mount }: Context, device: number, offset: number): Task<number> {
  const { chunks, members } = mount.store.volume;
  return access.read(({ scope }) => {
    requireWholeVolume(scope, 'look at devices');
    if (!members.has(toInteger(device, 'device'))) throw new BtrfsError('ENODEV', `there is no device ${device}`);
    const address = addressAt(chunks.all, { device, offset: toInteger(offset, 'offset') });
    if (typeof address === 'number') return ready(address);
    throw new BtrfsError('ENOENT', `offset ${offset} of device ${device} has no address: it is ${address}`);
  });
}

async function* streamOwners(context: Context, range: QueryRange | undefined): AsyncGenerator<OwnedExtent[]> {
  const { start, end } = toRange(range);
  for (let position = start; position < end;) {
    const { extents, next } = await context.mount.scheduler.run(
      query(context, (owners) => owners.within(position, end)),
    );
    position = next;
    yield extents;
  }
}

const BACKREF_CALLS = { inodes, roots, extent, paths, toDevice, fromDevice };

/** The queries, as promise calls. */
export function backrefsOf(context: Context): Backrefs {
  return {
    ...promiseCalls(context.mount.scheduler, context, BACKREF_CALLS),
    extents: (range) => new BatchedScan(() => streamOwners(context, range)),
  };
}
