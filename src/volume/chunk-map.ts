import { corrupt } from '../base/errors.js';
import { RangeList } from '../base/range-list.js';
import type { Chunk } from '../format/chunk.js';

/** The chunks of a volume, by logical address. */
export class ChunkMap {
  private list = new RangeList<Chunk>();
  private recent: Chunk | undefined = undefined;
  private ordered: readonly Chunk[] | undefined = undefined;

  /** Every chunk, in order. The array is never changed, so it serves as a record to go back to. */
  get all(): readonly Chunk[] {
    return (this.ordered ??= this.list.overlapping());
  }

  find(address: number): Chunk | undefined {
    const { recent } = this;
    if (recent && address >= recent.start && address < recent.end) return recent;
    return (this.recent = this.list.at(address));
  }

  /** The chunk that holds an address which metadata points to. */
  require(address: number): Chunk {
    const chunk = this.find(address);
    if (!chunk) throw corrupt(`no chunk holds the address ${address}`);
    return chunk;
  }

  add(chunk: Chunk): void {
    const next = this.list.from(chunk.start);
    if (next && next.start < chunk.end) throw corrupt(`the chunks at ${chunk.start} and ${next.start} overlap`);
    this.list.insert(chunk);
    this.ordered = undefined;
  }

  remove(chunk: Chunk): void {
    this.list.delete(chunk);
    this.recent = this.ordered = undefined;
  }

  /** Replaces every chunk. */
  reset(chunks: readonly Chunk[]): void {
    this.list = new RangeList();
    this.recent = this.ordered = undefined;
    for (const chunk of chunks) this.add(chunk);
  }
}
