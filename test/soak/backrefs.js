// While writers, snapshots, reflinks and balances run, each extent that fiemap gives for a file of a snapshot must
// resolve back to that file and offset.
import { FiemapFlag, MemoryDevice } from 'btrfs-ts';
import { assertInvariants } from 'btrfs-ts/testing';
import { formatDevices } from '../../dist/api/images/mkfs.js';
import { mountOn } from '../../dist/api/mounting.js';
import { preloadAll } from '../../dist/api/preload-all.js';
import { SeededScheduler } from '../../dist/task/seeded-scheduler.js';
import { Picker } from '../../dist/testing/simulation/picker.js';
import { repeatable } from '../../dist/testing/simulation/volume.js';

const SECTOR = 4096;
const FILES = ['a', 'b', 'c', 'd'];
const FILE_SECTORS = 160;
const MOST_SNAPSHOTS = 6;
/** An extent moves once in each balance, so one that is never found in its place is not merely moving. */
const MOST_ATTEMPTS = 20;
/** Look-ups go on beside a balance that hangs, so only their number gives it away. */
const MOST_LOOKUPS = 1_000_000;

class Run {
  /** Each look-up is either `resolved`, or found to have `moved` since the fiemap. */
  counts = { resolved: 0, moved: 0, besideBalance: 0, snapshots: 0, reflinks: 0, relocated: 0, writes: 0 };
  writable = ['/live'];
  /** `{ path, id, readers }` of each read-only snapshot. */
  snapshots = [];
  isOver = false;
  isBalancing = false;

  constructor(fs, pick, onCase) {
    Object.assign(this, { fs, pick, onCase });
  }

  anyRange(most) {
    const { pick } = this;
    return [pick.below(FILE_SECTORS - most) * SECTOR, (1 + pick.below(pick.chance(0.8) ? 3 : most)) * SECTOR];
  }

  anyFile() {
    return `${this.pick.one(this.writable)}/${this.pick.one(FILES)}`;
  }

  async write(path = this.anyFile()) {
    const { fs, pick } = this;
    const [offset, length] = this.anyRange(48);
    const data = new Uint8Array(length);
    if (pick.chance(0.6)) pick.fill(data);
    const action = pick.weighted({ write: 12, punchHole: 2, allocate: 2, zeroRange: 1 });
    const file = await fs.open(path, 'r+');
    await (action === 'write' ? file.write(data, 0, length, offset) : file[action](offset, length));
    if (pick.chance(0.1)) await file.sync();
    await file.close();
    this.counts.writes++;
  }

  async reflink() {
    const [source, target] = [this.anyFile(), this.anyFile()];
    const [[sourceOffset, length], [targetOffset]] = [this.anyRange(48), this.anyRange(48)];
    if (source === target && Math.abs(sourceOffset - targetOffset) < length) return;
    await this.fs.reflink(source, target, { sourceOffset, targetOffset, length });
    this.counts.reflinks++;
  }

  async snapshot() {
    const { fs, pick, snapshots, writable } = this;
    const path = `/snapshot-${this.counts.snapshots++}`;
    const readOnly = snapshots.length === 0 || writable.length > 2 || pick.chance(0.75);
    const { id } = await fs.subvolumes.snapshot(pick.one(writable), path, { readOnly });
    if (readOnly) snapshots.push({ path, id, readers: 0 });
    else writable.push(path);
    const idle = snapshots.filter(({ readers }) => readers === 0);
    if (idle.length < 2 || (snapshots.length <= MOST_SNAPSHOTS && pick.chance(0.7))) return;
    const [doomed] = snapshots.splice(snapshots.indexOf(pick.one(idle)), 1);
    await fs.subvolumes.delete(doomed.path);
  }

  async balance() {
    this.isBalancing = true;
    const { relocated } = await this.fs.balance(this.pick.one([{}, { data: {} }, { metadata: {} }]));
    this.isBalancing = false;
    this.counts.relocated += relocated;
  }

  /** Where fiemap says that a byte lies now. Every byte of a compressed extent has the address of the first. */
  async addressOf(path, position) {
    const [extent] = await this.fs.fiemap(path, { start: position, length: 1 }).toArray();
    if (!extent || extent.offset > position) return undefined;
    return extent.address + (extent.flags & FiemapFlag.ENCODED ? 0 : position - extent.offset);
  }

  /** A wrong answer is excused only if a second fiemap shows that the byte has left the address. */
  async resolve({ path, root, inode }, offset, address) {
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const wasBalancing = this.isBalancing;
      const owners = await this.fs.backrefs.inodes(address).catch((error) => {
        if (error.code !== 'ENOENT') throw error;
        return [];
      });
      const own = owners.filter((owner) => owner.root === root && owner.inode === inode).map((owner) => owner.offset);
      let isRight = own.filter((at) => at === offset).length === 1;
      for (const other of own) if (other !== offset) isRight &&= (await this.addressOf(path, other)) === address;
      if (isRight) {
        this.counts.resolved++;
        if (wasBalancing && this.isBalancing) this.counts.besideBalance++;
        return this.onCase?.();
      }
      const now = await this.addressOf(path, offset);
      if (now === address || now === undefined) {
        const place = `offset ${offset} of ${path} (root ${root}, inode ${inode})`;
        throw new Error(`${place} was at ${address} and is at ${now}, but the owners were ${JSON.stringify(owners)}`);
      }
      this.counts.moved++;
      address = now;
    }
    throw new Error(`offset ${offset} of ${path} had another address at each of ${MOST_ATTEMPTS} looks`);
  }

  async check() {
    const { fs, pick } = this;
    const snapshot = pick.one(this.snapshots);
    snapshot.readers++;
    const path = `${snapshot.path}/${pick.one(FILES)}`;
    const file = { path, root: snapshot.id, inode: (await fs.stat(path)).ino };
    const extents = await fs.fiemap(path).toArray();
    if (extents.length === 0) throw new Error(`${path} has no extents`);
    for (const { offset, address, length, flags } of extents) {
      await this.resolve(file, offset, address);
      const within = flags & FiemapFlag.ENCODED ? 0 : pick.below(length / SECTOR) * SECTOR;
      if (within > 0) await this.resolve(file, offset + within, address + within);
    }
    snapshot.readers--;
    if (this.counts.resolved > MOST_LOOKUPS) throw new Error('the balances do not end');
  }

  async fill() {
    await this.fs.subvolumes.create('/live');
    for (const name of FILES) {
      await this.fs.writeFile(`/live/${name}`, '');
      await this.fs.truncate(`/live/${name}`, FILE_SECTORS * SECTOR);
      for (let i = 0; i < 40; i++) await this.write(`/live/${name}`);
    }
    await this.snapshot();
  }

  /** The others go on for as long as the balances take. Gives the first failure, once all have stopped. */
  async race(balances) {
    const untilOver = async (step) => {
      while (!this.isOver) await step();
    };
    const balanceAll = async () => {
      for (let i = 0; i < balances && !this.isOver; i++) {
        await this.balance();
        for (let writes = this.pick.below(12); writes > 0; writes--) await this.write();
      }
    };
    const actors = [
      balanceAll(),
      ...[0, 1].map(() => untilOver(() => this.write())),
      untilOver(() => (this.pick.chance(0.3) ? this.snapshot() : this.reflink())),
      ...[0, 1].map(() => untilOver(() => this.check())),
    ];
    const ends = await Promise.allSettled(actors.map((actor) => actor.finally(() => (this.isOver = true))));
    const failure = ends.find(({ status }) => status === 'rejected');
    if (failure) throw failure.reason;
  }
}

/** Runs one seed, and gives its counts. `onMount` is given the volume first. */
export async function resolveSnapshotExtents(seed, { onCase, onMount, balances = 12 } = {}) {
  const pick = new Picker(seed);
  const device = new MemoryDevice('1G');
  const options = {
    ...repeatable(seed),
    compress: pick.one(['no', 'lzo']),
    commitInterval: pick.one([0, 0.05]),
    ...(pick.chance(0.5) && { cacheSize: 0, dirtySize: 0 }),
  };
  preloadAll();
  const format = { nodeSize: pick.one(['4K', '4K', '16K']), environment: options.environment };
  await new SeededScheduler(seed).run(formatDevices([device], format));
  const fs = await mountOn(new SeededScheduler(seed), device, options);
  const run = new Run(fs, pick, onCase);
  try {
    onMount?.(fs);
    await run.fill();
    await run.race(balances);
  } finally {
    await fs.unmount();
  }
  await assertInvariants(device);
  return run.counts;
}
