// Objects that stand in for a volume, and pass its calls on by name.
import { HostProxy } from '../../../base/host-globals.js';

/** A method whose name is known only when it is called. */
export type Call = (...args: unknown[]) => unknown;

/** Whether a member is a method. */
export const isCall = (member: unknown): member is Call => typeof member === 'function';

/** `object[name]`. */
export const memberOf = (object: object, name: PropertyKey): unknown => (object as Record<PropertyKey, unknown>)[name];

/** An object whose every member is what `get` gives for its name. */
export const standIn = <T extends object>(get: (name: string | symbol) => unknown): T =>
  new HostProxy({} as T, { get: (_, name) => get(name) });
