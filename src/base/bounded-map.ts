/** A cache for facts that are cheap to learn again. When it is full it forgets them all, which costs no bookkeeping. */
export class BoundedMap<K, V> {
  private readonly entries = new Map<K, V>();
  private weight = 0;

  constructor(private readonly limit: number) {}

  get(key: K): V | undefined {
    return this.entries.get(key);
  }

  /** Gives `value` back. Only a new key adds its `weight`. */
  set(key: K, value: V, weight = 1): V {
    const { size } = this.entries;
    if (this.entries.set(key, value).size === size || (this.weight += weight) <= this.limit) return value;
    this.clear();
    this.entries.set(key, value);
    this.weight = weight;
    return value;
  }

  clear(): void {
    this.entries.clear();
    this.weight = 0;
  }
}
