type Listener = (...args: unknown[]) => void;
type EventName = string | symbol;

/** What programs use of Node's `EventEmitter`, for hosts that have none. */
export class EventEmitter {
  readonly #entries = new Map<EventName, { listener: Listener; once: boolean }[]>();

  on(event: EventName, listener: Listener, once = false): this {
    this.#entries.set(event, [...(this.#entries.get(event) ?? []), { listener, once }]);
    return this;
  }

  addListener(event: EventName, listener: Listener): this {
    return this.on(event, listener);
  }

  once(event: EventName, listener: Listener): this {
    return this.on(event, listener, true);
  }

  off(event: EventName, listener: Listener): this {
    const entries = this.#entries.get(event) ?? [];
    const last = entries.findLast((entry) => entry.listener === listener);
    this.#entries.set(
      event,
      entries.filter((entry) => entry !== last),
    );
    return this;
  }

  removeListener(event: EventName, listener: Listener): this {
    return this.off(event, listener);
  }

  removeAllListeners(event?: EventName): this {
    if (event === undefined) this.#entries.clear();
    else this.#entries.delete(event);
    return this;
  }

  listenerCount(event: EventName): number {
    return this.#entries.get(event)?.length ?? 0;
  }

  emit(event: EventName, ...args: unknown[]): boolean {
    const entries = this.#entries.get(event) ?? [];
    if (event === 'error' && entries.length === 0) throw args[0];
    for (const { listener, once } of entries) {
      if (once) this.off(event, listener);
      listener.apply(this, args);
    }
    return entries.length > 0;
  }
}
