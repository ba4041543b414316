// Shared memory through which packets reach a blocked client, one part for each pull. The server only ever writes to
// it, so nothing that a client does there can mislead the server.

import { allocateBytes, decodeString, encodeString } from '#platform';
import { HostAtomics } from '../../base/host-globals.js';
import { MiB } from '../../base/size.js';
import { Fifo } from '../../task/fifo.js';
import type { Packet } from './packet.js';

const HEADER_BYTES = 32;
const PART_BYTES = MiB;
/** The size of the shared memory. */
export const MAILBOX_BYTES = HEADER_BYTES + PART_BYTES;

/** The counters. `SIGNS` moves with each of the others, and with each answer to a ping. */
const [SIGNS, PARTS, ENDED] = [0, 1, 2];

class Mailbox {
  protected readonly counters: Int32Array;
  /** Those of the text and the bytes of the packet that the part belongs to. */
  protected readonly lengths: Float64Array;
  protected readonly part: Uint8Array;

  constructor(memory: SharedArrayBuffer) {
    this.counters = new Int32Array(memory, 0, 4);
    this.lengths = new Float64Array(memory, 16, 2);
    this.part = new Uint8Array(memory, HEADER_BYTES);
  }
}

/** Lays `arrays` end to end, and calls `copy` with their pieces in the part from `start`. Tells whether that is the last. */
function forEachPiece(arrays: Uint8Array[], start: number, copy: (piece: Uint8Array, at: number) => void): boolean {
  let base = -start;
  for (const array of arrays) {
    const piece = array.subarray(Math.max(0, -base), Math.max(0, PART_BYTES - base));
    if (piece.length > 0) copy(piece, Math.max(0, base));
    base += array.length;
  }
  return base <= PART_BYTES;
}

/** The server's side. */
export class Outbox extends Mailbox {
  private readonly queue = new Fifo<Uint8Array[]>();
  private sent = 0;
  private isPulled = false;

  send({ text, bytes }: Packet): void {
    this.queue.push([encodeString(text, 'utf8'), bytes]);
    this.deliver();
  }

  /** The client is ready for one more part. */
  pull(): void {
    this.isPulled = true;
    this.deliver();
  }

  showLife(): void {
    HostAtomics.add(this.counters, SIGNS, 1);
    HostAtomics.notify(this.counters, SIGNS);
  }

  end(): void {
    HostAtomics.store(this.counters, ENDED, 1);
    this.showLife();
  }

  private deliver(): void {
    const arrays = this.queue.peek();
    if (!arrays || !this.isPulled) return;
    this.isPulled = false;
    this.lengths.set(arrays.map(({ length }) => length));
    const isLast = forEachPiece(arrays, this.sent, (piece, at) => this.part.set(piece, at));
    this.sent = isLast ? 0 : this.sent + PART_BYTES;
    if (isLast) this.queue.shift();
    HostAtomics.add(this.counters, PARTS, 1);
    this.showLife();
  }
}

/** The client's side. */
export class Inbox extends Mailbox {
  private partsTaken = 0;
  private signsSeen = 0;
  private arrays: Uint8Array[] = [];
  private received = 0;

  /** Whether this thread is allowed to wait, as a page's own is not. */
  get canWait(): boolean {
    try {
      HostAtomics.wait(this.counters, SIGNS, 0, 0);
      return true;
    } catch {
      return false;
    }
  }

  /** Blocks until the part that was pulled is there, or the server shows some other sign, or the time is up. */
  wait(milliseconds: number): 'part' | 'ended' | 'alive' | 'silent' {
    const signs = HostAtomics.load(this.counters, SIGNS);
    const news = this.news();
    if (news) return news;
    HostAtomics.wait(this.counters, SIGNS, signs, milliseconds);
    const before = this.signsSeen;
    this.signsSeen = HostAtomics.load(this.counters, SIGNS);
    return this.news() ?? (this.signsSeen === before ? 'silent' : 'alive');
  }

  /** Takes the part out. Gives the packet, if that is now whole. */
  take(): Packet | undefined {
    this.partsTaken = (this.partsTaken + 1) | 0;
    if (this.received === 0) this.arrays = [allocateBytes(this.lengths[0]), allocateBytes(this.lengths[1])];
    const fill = (piece: Uint8Array, at: number): void => piece.set(this.part.subarray(at, at + piece.length));
    const isLast = forEachPiece(this.arrays, this.received, fill);
    this.received = isLast ? 0 : this.received + PART_BYTES;
    if (!isLast) return undefined;
    const [text, bytes] = this.arrays.splice(0);
    return { text: decodeString(text, 'utf8'), bytes };
  }

  private news(): 'part' | 'ended' | undefined {
    if (HostAtomics.load(this.counters, PARTS) !== this.partsTaken) return 'part';
    return HostAtomics.load(this.counters, ENDED) === 0 ? undefined : 'ended';
  }
}
