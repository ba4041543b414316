import type { FileState } from '../files/state.js';
import { readUsedBytes } from '../space/block-groups.js';
import type { Transactions } from '../transaction/transactions.js';
import type { ChunkUse } from '../jobs/balance/filters.js';

/** Every chunk in order, with its used bytes. Without a running transaction to ask, it reads the last commit. */
export function readChunkUses(transactions: Transactions<FileState>): Promise<ChunkUse[]> {
  return transactions.read(async ({ space, forest }) => {
    if (space) return space.groups.within().map(({ chunk, used }) => ({ chunk, used }));
    const chunks = transactions.committedChunks;
    const used = await readUsedBytes((await forest.spaceTrees()).blockGroups, chunks);
    return chunks.map((chunk, index) => ({ chunk, used: used[index] }));
  });
}
