import { BtrfsError, corrupt } from '../base/errors.js';
import { allFinished } from '../base/promises.js';
import type { Range } from '../base/range-list.js';
import { type Chunk, STRIPE_LENGTH, stripeSize } from '../format/chunk.js';
import { type Superblock, SUPERBLOCK_OFFSETS } from '../format/superblock.js';
import { ChunkMap } from './chunk-map.js';
import type { Member } from './member.js';
import { requireUnchangedSuperblock, writeSuperblocks } from './superblock-io.js';

/** Tells good bytes from bad ones, so that a read can turn to another copy. */
export interface Verifier {
  /** The size of the pieces that can be judged alone: a sector, or a tree block. */
  readonly unit: number;
  /** What is wrong with `data[from, to)`, or nothing. `data` is the whole buffer of the read. */
  verify(data: Uint8Array, from: number, to: number): BtrfsError | undefined;
}

/** Reads and writes by logical address, over the devices of one volume. */
export class Volume {
  readonly chunks = new ChunkMap();
  readonly members = new Map<number, Member>();

  /** `superblock` is the one on the devices now. */
  constructor(public superblock: Superblock) {}

  /** Fills `into` with bytes that `verifier` accepts, from whichever copies have them. */
  async read(into: Uint8Array, address: number, verifier: Verifier): Promise<void> {
    for (let from = 0; from < into.length;) {
      const chunk = this.chunks.require(address + from);
      const to = Math.min(into.length, chunk.end - address);
      const failure = await this.tryCopy(chunk, 0, into, address, from, to, verifier);
      if (failure) await this.recover(chunk, into, address, from, to, verifier);
      from = to;
    }
  }

  /** Writes every copy. */
  write(data: Uint8Array, address: number): Promise<void> {
    const requests: Promise<void>[] = [];
    for (let from = 0; from < data.length;) {
      const chunk = this.chunks.require(address + from);
      const piece = data.subarray(from, chunk.end - address);
      for (const stripe of chunk.stripes) {
        requests.push(this.member(stripe.deviceId).write(piece, stripe.offset + (address + from - chunk.start)));
      }
      from += piece.length;
    }
    return allFinished(requests);
  }

  /** Makes every finished write durable. */
  flush(): Promise<void> {
    return allFinished([...this.members.values()].map((member) => member.flush()));
  }

  /** Fails if another writer has committed since our last superblock. */
  requireSoleWriter(): Promise<void> {
    return allFinished([...this.members.values()].map((member) => requireUnchangedSuperblock(member, this.superblock)));
  }

  /** Makes all earlier writes durable, and only then a superblock that points to them. */
  async publish(superblock: Superblock, firstCopyOnly = false): Promise<void> {
    await this.flush();
    await allFinished([...this.members.values()].map((member) => writeSuperblocks(member, superblock, firstCopyOnly)));
    await this.flush();
    this.superblock = superblock;
  }

  /** The addresses of a chunk that lie over a superblock copy, and so must never be allocated. */
  superblockRanges(chunk: Chunk): Range[] {
    const ranges: Range[] = [];
    for (const stripe of chunk.stripes) {
      for (const offset of SUPERBLOCK_OFFSETS) {
        const within = offset - stripe.offset;
        if (within + STRIPE_LENGTH <= 0 || within >= stripeSize(chunk)) continue;
        const end = Math.min(chunk.start + within + STRIPE_LENGTH, chunk.end);
        ranges.push({ start: chunk.start + Math.max(within, 0), end });
      }
    }
    return ranges;
  }

  member(deviceId: number): Member {
    const member = this.members.get(deviceId);
    if (!member) throw corrupt(`a chunk lies on device ${deviceId}, which the volume does not have`);
    return member;
  }

  /** Gathers a range piece by piece, since each copy may be damaged in a different place. */
  private async recover(
    chunk: Chunk,
    into: Uint8Array,
    address: number,
    from: number,
    to: number,
    verifier: Verifier,
  ): Promise<void> {
    if (chunk.stripes.length > 1 && !(await this.tryCopy(chunk, 1, into, address, from, to, verifier))) return;
    for (let at = from; at < to; at += verifier.unit) {
      const end = Math.min(at + verifier.unit, to);
      const failures: BtrfsError[] = [];
      for (let copy = 0; copy < chunk.stripes.length; copy++) {
        const failure = await this.tryCopy(chunk, copy, into, address, at, end, verifier);
        if (!failure) break;
        failures.push(failure);
      }
      if (failures.length === chunk.stripes.length) throw failures[0];
    }
  }

  private async tryCopy(
    chunk: Chunk,
    copy: number,
    into: Uint8Array,
    address: number,
    from: number,
    to: number,
    verifier: Verifier,
  ): Promise<BtrfsError | undefined> {
    const stripe = chunk.stripes[copy];
    const piece = to - from === into.length ? into : into.subarray(from, to);
    try {
      await this.member(stripe.deviceId).read(piece, stripe.offset + (address + from - chunk.start));
    } catch (error) {
      if (error instanceof BtrfsError) return error;
      throw error;
    }
    return verifier.verify(into, from, to);
  }
}
