import { EventEmitter } from '#platform';

/** A function that hears of an event. @public */
export type Listener = (...args: never[]) => void;

/** On Node this is its `EventEmitter`. These are the members that every host has. @public */
export interface Emitter {
  /** Adds a listener. */
  on(event: string | symbol, listener: Listener): this;
  /** The same as `on`. */
  addListener(event: string | symbol, listener: Listener): this;
  /** Adds a listener for one event. */
  once(event: string | symbol, listener: Listener): this;
  /** Removes a listener. */
  off(event: string | symbol, listener: Listener): this;
  /** The same as `off`. */
  removeListener(event: string | symbol, listener: Listener): this;
  /** Removes the listeners of one event, or of all. */
  removeAllListeners(event?: string | symbol): this;
  /** How many listen for an event. */
  listenerCount(event: string | symbol): number;
  /** Calls the listeners of an event, and tells whether there were any. */
  emit(event: string | symbol, ...args: unknown[]): boolean;
}

/** The host's emitter, under a type that needs none of Node's declarations. @public */
export const Emitter = EventEmitter as unknown as new () => Emitter;
