/** Remembers at least the `limit` keys that were used last, and at most twice as many. */
export class RecentMap<T> {
  private young = new Map<string, T>();
  private old = new Map<string, T>();

  constructor(private readonly limit: number) {}

  get(key: string): T | undefined {
    const known = this.young.get(key);
    if (known !== undefined) return known;
    const value = this.old.get(key);
    if (value !== undefined) this.set(key, value);
    return value;
  }

  set(key: string, value: T): void {
    if (this.young.size >= this.limit) [this.old, this.young] = [this.young, new Map()];
    this.young.set(key, value);
  }
}
