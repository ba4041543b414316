import type { FileState } from '../files/state.js';
import type { Chunk } from '../format/chunk.js';
import { readUsedBytes } from '../space/block-groups.js';
import type { Task } from '../task/task.js';
import type { Transactions } from '../transaction/transactions.js';

/** A chunk, and the bytes of it that are in use. */
export interface ChunkUse {
  readonly chunk: Chunk;
  readonly used: number;
}

/** Every chunk in order, with its used bytes. Without a running transaction to ask, it reads the last commit. */
export function readChunkUses(transactions: Transactions<FileState>): Task<ChunkUse[]> {
  return transactions.read((state) => usesIn(state, transactions.committedChunks));
}

function* usesIn({ space, forest }: FileState, committed: readonly Chunk[]): Task<ChunkUse[]> {
  if (space) return space.groups.within().map(({ chunk, used }) => ({ chunk, used }));
  const used = yield* readUsedBytes((yield* forest.spaceTrees()).blockGroups, committed);
  return committed.map((chunk, index) => ({ chunk, used: used[index] }));
}
