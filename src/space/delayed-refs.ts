import { type Backref, sameHolder } from '../format/extent-item.js';
import type { Key } from '../format/key.js';
import { ADDRESS_UNIT } from '../tree/block-cache.js';

/** The level of an extent that holds file data. */
export const DATA_LEVEL = -1;

const QUEUE_LIMIT = 32_768;
/** One extent's refs are searched one by one, so a long list makes the queue count as full. */
const HOLDERS_LIMIT = 256;

/** The queued changes to the references of one extent. */
export class RefHead {
  /** One for each holder, with the sum of its adds and drops. Those that cancel are removed. */
  readonly refs: Backref[] = [];
  /** The sum of all the changes. */
  change = 0;
  /** Allocated in this transaction, and without an extent item so far. */
  created = false;
  /** A new tree block's first key, which extent items hold on volumes without skinny metadata. */
  firstKey: Key | undefined = undefined;
  /** The block is to get the FULL_BACKREF flag. */
  fullBackref = false;

  constructor(
    readonly address: number,
    readonly length: number,
    /** A tree block's level, or `DATA_LEVEL`. */
    readonly level: number,
  ) {}
}

/** Told of each change as it is queued, with the tree that caused it. */
export type RefObserver = (head: RefHead, ref: Readonly<Backref>, cause: number) => void;

/** Reference changes that the extent tree has yet to be told. */
export class DelayedRefs {
  readonly observers: RefObserver[] = [];
  /** How many changes wait, after merging. */
  size = 0;
  private readonly heads = new Map<number, RefHead>();
  private crowded = false;

  get empty(): boolean {
    return this.heads.size === 0;
  }

  /** How many extents wait, also those whose changes have cancelled. */
  get extentCount(): number {
    return this.heads.size;
  }

  /** Whether the queue should be run before the commit. */
  get full(): boolean {
    return this.crowded || Math.max(this.size, this.heads.size) > QUEUE_LIMIT;
  }

  find(address: number): RefHead | undefined {
    return this.heads.get(address / ADDRESS_UNIT);
  }

  /** Queues a change of `ref.count` references, caused by the tree `cause`. The queue keeps `ref`. */
  queue(address: number, length: number, level: number, ref: Backref, cause: number): RefHead {
    const head = this.headOf(address, length, level);
    for (const observer of this.observers) observer(head, ref, cause);
    const { refs } = head;
    head.change += ref.count;
    let index = refs.length - 1;
    while (index >= 0 && !sameHolder(refs[index], ref)) index--;
    if (index < 0) {
      if (refs.push(ref) > HOLDERS_LIMIT) this.crowded = true;
      this.size++;
    } else if ((refs[index].count += ref.count) === 0) {
      refs.splice(index, 1);
      this.size--;
    }
    return head;
  }

  headOf(address: number, length: number, level: number): RefHead {
    let head = this.find(address);
    if (!head) this.heads.set(address / ADDRESS_UNIT, (head = new RefHead(address, length, level)));
    return head;
  }

  /** The heads that wait now, in address order. Each stays queued, and goes on merging, until it is taken. */
  inOrder(): RefHead[] {
    this.crowded = false;
    return this.list();
  }

  /** The same, for one who only looks. */
  list(): RefHead[] {
    return [...this.heads.values()].sort((first, second) => first.address - second.address);
  }

  /** The extents in use that overlap `[start, end)` and have no item yet, in address order. */
  createdWithin(start: number, end: number): RefHead[] {
    const found: RefHead[] = [];
    for (const head of this.heads.values()) {
      if (head.created && head.change > 0 && head.address < end && head.address + head.length > start) found.push(head);
    }
    return found.sort((first, second) => first.address - second.address);
  }

  /** Removes a head from the queue. Tells whether it was still there. */
  take(head: RefHead): boolean {
    if (this.find(head.address) !== head) return false;
    this.heads.delete(head.address / ADDRESS_UNIT);
    this.size -= head.refs.length;
    return true;
  }
}
