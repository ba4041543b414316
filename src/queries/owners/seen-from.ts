// The owners of extents, as far as the caller may know them.
import { BtrfsError } from '../../base/errors.js';
import { pathsInView, requireTop } from '../../files/access/confinement.js';
import { requireRoot } from '../../files/access/permissions.js';
import type { Scope } from '../../files/memory/caller.js';
import type { FileState } from '../../files/state.js';
import { inodePaths } from '../../procedures/inode-paths.js';
import type { Task } from '../../task/task.js';
import { extentAt, extentsWithin, type InodeReference, inodesAt, type OwnedExtent, rootsAt } from './owners.js';

/** Answers one query about the whole volume. */
export class Owners {
  constructor(protected readonly state: FileState) {}

  extentAt(address: number): Task<OwnedExtent> {
    return extentAt(this.state, address);
  }

  rootsAt(address: number): Task<number[]> {
    return rootsAt(this.state, address);
  }

  inodesAt(address: number, ignoreOffset: boolean): Task<InodeReference[]> {
    return inodesAt(this.state, address, ignoreOffset);
  }

  paths(root: number, inode: number): Task<string[]> {
    return inodePaths(this.state.forest, root, inode);
  }

  /** One batch of the extents that overlap `[start, end)`, and where the next starts. */
  *within(start: number, end: number): Task<Batch> {
    const extents = yield* extentsWithin(this.state, start, end);
    const last = extents.at(-1);
    return { extents, next: last ? last.address + last.length : end };
  }
}

interface Batch {
  readonly extents: OwnedExtent[];
  readonly next: number;
}

/** Knows only the files that have a name in a view. What none of them uses is not there. */
class OwnersInView extends Owners {
  private readonly verdicts = new Map<string, boolean>();

  constructor(
    state: FileState,
    private readonly scope: Scope,
  ) {
    super(state);
  }

  override *extentAt(address: number): Task<OwnedExtent> {
    const [extent] = (yield* this.within(address, address + 1)).extents;
    if (!extent) throw new BtrfsError('ENOENT', `nothing uses the address ${address}`);
    return extent;
  }

  override *rootsAt(address: number): Task<number[]> {
    return (yield* this.extentAt(address)).roots;
  }

  override *inodesAt(address: number, ignoreOffset: boolean): Task<InodeReference[]> {
    yield* this.extentAt(address);
    return yield* this.inside(yield* inodesAt(this.state, address, ignoreOffset));
  }

  override *paths(root: number, inode: number): Task<string[]> {
    const paths = yield* pathsInView(this.state, this.scope, { root, inode });
    if (paths.length === 0) throw new BtrfsError('ENOENT', `the view has no inode ${inode} of subvolume ${root}`);
    return paths;
  }

  override *within(start: number, end: number): Task<Batch> {
    const { extents, next } = yield* super.within(start, end);
    const used: OwnedExtent[] = [];
    for (const extent of extents) {
      const references = yield* this.inside(extent.references);
      const roots = [...new Set(references.map(({ root }) => root))];
      if (references.length > 0) used.push({ ...extent, roots, references });
    }
    return { extents: used, next };
  }

  private *inside<T extends InodeReference>(references: readonly T[]): Task<T[]> {
    const kept: T[] = [];
    for (const reference of references) {
      const key = `${reference.root}/${reference.inode}`;
      if (!this.verdicts.has(key)) {
        this.verdicts.set(key, (yield* pathsInView(this.state, this.scope, reference)).length > 0);
      }
      if (this.verdicts.get(key)) kept.push(reference);
    }
    return kept;
  }
}

/** As on Linux, these queries are not for an ordinary user. */
export function* ownersSeenFrom(state: FileState): Task<Owners> {
  if (!state.scope) return new Owners(state);
  requireRoot(state.caller, 'ask who uses an address');
  yield* requireTop(state, state.scope);
  return new OwnersInView(state, state.scope);
}
