import type { Chunk } from '../format/chunk.js';
import type { Superblock } from '../format/superblock.js';
import type { Task } from '../task/task.js';
import type { ChunkMap } from './chunk-map.js';
import type { Member } from './member.js';
import type { Location } from './redundancy.js';
import type { Repairs } from './repairs.js';
import { offsetInStripe, stripeOfColumn } from './stripe-map.js';
import type { Expectations } from './verifier.js';

/** What the code that reads, writes and flushes devices sees of its `Volume`. */
export interface MappedDevices {
  readonly superblock: Superblock;
  readonly chunks: ChunkMap;
  readonly members: ReadonlyMap<number, Member>;
  readonly repairs: Repairs;
  member(deviceId: number): Member;
  locate(address: number): Location[];
  locked<R>(start: number, end: number, exclusive: boolean, work: () => Task<R>): Task<R>;
  withExpectations<R>(start: number, end: number, work: (expected: Expectations) => Task<R>): Task<R>;
}

/** The places of `address` and of what lies beside it in its parity row: data columns, then P and Q. */
export function columnLocations(volume: MappedDevices, chunk: Chunk, address: number): Location[] {
  const within = offsetInStripe(chunk, address);
  return chunk.stripes.map((_, column) => {
    const { deviceId, offset } = chunk.stripes[stripeOfColumn(chunk, address, column)];
    return { member: volume.member(deviceId), offset: offset + within };
  });
}
