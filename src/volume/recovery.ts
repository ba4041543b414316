import { bytesEqual, copyOf } from '../base/bytes.js';
import { BtrfsError } from '../base/errors.js';
import type { Chunk } from '../format/chunk.js';
import { all } from '../task/concurrency.js';
import { ready, type Task } from '../task/task.js';
import { columnLocations, type MappedDevices } from './mapped-devices.js';
import { erasures, rebuildData } from './parity.js';
import type { Location } from './redundancy.js';
import { causeOf, type Mend, type RepairSink } from './repairs.js';
import { failing, partOf, readStored, type Stored } from './stored.js';
import { columnOf, dataColumns, pieceEnd } from './stripe-map.js';
import type { Verifier } from './verifier.js';

/** How many ways of putting a tree block together from the sectors of its copies are tried. */
const MOST_COMBINATIONS = 4096;

/** All that the devices hold about a range within one piece: its copies, or the columns of its parity row. */
class Evidence {
  constructor(
    private readonly chunk: Chunk,
    readonly address: number,
    private readonly stored: readonly Stored[],
  ) {}

  /** The places that should hold the range itself. */
  get homes(): readonly Stored[] {
    return this.chunk.profile.parity > 0 ? [this.stored[columnOf(this.chunk, this.address)]] : this.stored;
  }

  part(from: number, to: number): Evidence {
    const parts = this.stored.map((stored) => partOf(stored, from, to));
    return new Evidence(this.chunk, this.address + from, parts);
  }

  /** What the range may hold, the likeliest first. Without `trustedOnly`, stale devices have a say too. */
  *versions(trustedOnly: boolean): Generator<Uint8Array> {
    const { chunk, stored } = this;
    const usable = ({ trusted, failure }: Stored): boolean => (trustedOnly ? trusted : !failure);
    const homes = this.homes.toSorted(
      (first, second) => Number(first.member.lostWrites) - Number(second.member.lostWrites),
    );
    for (const home of homes) if (usable(home)) yield home.bytes;
    if (chunk.profile.parity === 0) return;
    const wanted = columnOf(chunk, this.address);
    const lost = new Set([wanted, ...failing(stored, usable)]);
    const columns = stored.map(({ bytes }) => bytes);
    for (const erased of erasures([...lost], stored.length, chunk.profile.parity)) {
      yield rebuildData(columns, dataColumns(chunk), erased)[wanted];
    }
  }
}

/** Finds good bytes for a read whose first attempt went wrong, and has the bad places mended. */
export class Recovery {
  constructor(
    private readonly volume: MappedDevices,
    private readonly chunk: Chunk,
    /** The whole buffer of the read, which starts at `address`. */
    private readonly into: Uint8Array,
    private readonly address: number,
    private readonly verifier: Verifier,
    private readonly sink: RepairSink,
  ) {}

  /**
   * Fills `into[from, to)`, which is whole units: those of one piece, or a tree block that crosses stripes. `first` is
   * the attempt on that piece, if there was one. The caller keeps writers out of the range, or of its rows.
   */
  *run(from: number, to: number, first?: Stored): Task<void> {
    const { unit } = this.verifier;
    if (this.address + to > pieceEnd(this.chunk, this.address + from)) return yield* this.gatherSectors(from, to);
    const evidence = yield* this.collect(from, to, first && { ...first, bytes: copyOf(first.bytes) });
    // Where devices are missing or fail and all else is sound, there is no need to go unit by unit.
    const isSimple = ({ failure, trusted, bytes }: Stored): boolean =>
      failure !== undefined || (trusted && !this.tryBytes(bytes, from, to));
    if (evidence.homes.every(isSimple) && this.pick(evidence, from, to)) return yield* this.mend(evidence, from, []);
    for (let at = from; at < to; at += unit) {
      const end = Math.min(at + unit, to);
      const part = evidence.part(at - from, end - from);
      const faults = part.homes.map((home) => home.failure ?? this.tryBytes(home.bytes, at, end));
      if (this.pick(part, at, end)) yield* this.mend(part, at, faults);
      else yield* this.gatherSectors(at, end);
    }
  }

  private *collect(from: number, to: number, first?: Stored): Task<Evidence> {
    const { volume, chunk } = this;
    const address = this.address + from;
    const read = (place: Location): Task<Stored> =>
      first?.member === place.member && first.offset === place.offset
        ? ready(first)
        : readStored(place, new Uint8Array(to - from));
    const places = chunk.profile.parity > 0 ? columnLocations(volume, chunk, address) : volume.locate(address);
    return new Evidence(chunk, address, yield* all(places.map(read)));
  }

  private tryBytes(bytes: Uint8Array, from: number, to: number): BtrfsError | undefined {
    this.into.set(bytes, from);
    return this.verifier.verify(this.into, from, to);
  }

  private pick(evidence: Evidence, from: number, to: number): boolean {
    for (const version of evidence.versions(true)) if (!this.tryBytes(version, from, to)) return true;
    return false;
  }

  /** Writes the accepted bytes wherever they are lacking. */
  private *mend(evidence: Evidence, from: number, faults: readonly (BtrfsError | undefined)[]): Task<void> {
    const mends = evidence.homes.flatMap((home, index): Mend[] => {
      const bytes = this.into.subarray(from, from + home.bytes.length);
      const sound = home.trusted ? !faults[index] : !home.failure && bytesEqual(home.bytes, bytes);
      if (sound || !home.member.device) return [];
      return [{ ...home, bytes, address: evidence.address, cause: causeOf(home, faults[index]) }];
    });
    yield* all(mends.map((mend) => this.sink.apply(mend)));
  }

  /** The last resort for one unit. Each sector is read alone, as each device may be damaged in a different one. */
  private *gatherSectors(from: number, to: number): Task<void> {
    const { sectorSize } = this.volume.superblock;
    const sectors: Evidence[] = [];
    for (let at = from; at < to; at += sectorSize) sectors.push(yield* this.collect(at, Math.min(at + sectorSize, to)));
    // Nothing shows whether a stale device has the newest bytes, but without redundancy no write succeeds that it lacks.
    const trustedOnly = this.verifier.blind === true && this.chunk.profile.tolerance > 0;
    const choices = sectors.map((sector) => distinct(sector.versions(trustedOnly)));
    const count = choices.reduce((product, versions) => product * versions.length, 1);
    const attempt = (choose: (versions: Uint8Array[]) => Uint8Array): boolean => {
      choices.forEach((versions, index) => this.into.set(choose(versions), from + index * sectorSize));
      return !this.verifier.verify(this.into, from, to);
    };
    const combination = (digits: number): boolean =>
      attempt((versions) => {
        const version = versions[digits % versions.length];
        digits = Math.floor(digits / versions.length);
        return version;
      });
    let found = count > MOST_COMBINATIONS && attempt((versions) => versions[versions.length - 1]);
    for (let i = 0; !found && i < Math.min(count, MOST_COMBINATIONS); i++) found = combination(i);
    if (!found) throw this.giveUp(sectors, from, to);
    for (const [index, sector] of sectors.entries()) {
      const at = from + index * sectorSize;
      const differs = ({ bytes }: Stored): boolean => !bytesEqual(bytes, this.into.subarray(at, at + bytes.length));
      const wrong = this.verifier.blind ? undefined : new BtrfsError('EIO');
      const faults = sector.homes.map((home) => home.failure ?? (differs(home) ? wrong : undefined));
      yield* this.mend(sector, at, faults);
    }
  }

  /** Counts the damage of each copy, and gives the first one's fault. */
  private giveUp(sectors: readonly Evidence[], from: number, to: number): BtrfsError {
    const faults = sectors[0].homes.map((home, copy) => {
      const parts = sectors.map(({ homes }) => homes[copy]);
      const unread = parts.find(({ failure }) => failure);
      if (unread) return unread.failure;
      parts.forEach(({ bytes }, index) => this.into.set(bytes, from + index * home.bytes.length));
      const fault = this.verifier.verify(this.into, from, to);
      if (fault) this.sink.count(home.member, causeOf(home, fault));
      return fault;
    });
    const lost = `the bytes at ${this.address + from} lie on a missing or stale device, and the others cannot make up for it`;
    return faults.find((fault, copy) => fault && sectors[0].homes[copy].member.device) ?? new BtrfsError('EIO', lost);
  }
}

function distinct(versions: Iterable<Uint8Array>): Uint8Array[] {
  const found: Uint8Array[] = [];
  for (const version of versions) if (!found.some((known) => bytesEqual(known, version))) found.push(version);
  return found;
}
