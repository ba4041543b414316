// What a client and its server say to each other. Only the greeting crosses the caller's port: it brings a channel of
// their own, so that they disturb no other message there, and can keep a thread alive or not as they see fit.

import { wrongType } from '../../api/arguments/values.js';
import type { Lifeline } from '../../platform/lifeline.js';
import type { Packet } from './packet.js';
import type { ThreadPort } from './thread-port.js';

/** A port as both hosts have it. Only Node's has references, and not every browser's tells when it closes. */
export type Port = MessagePort & Partial<{ ref(): void; unref(): void; hasRef(): boolean }>;

/** It names the protocol's version, so that two releases do not misread each other. */
export const GREETING = 'btrfs-ts connect 1';

/** A read of more gives this much, as it does on Linux. */
export const LARGEST_READ = 2 ** 31 - 4096;

/** The first message of a client. */
export interface Greeting {
  readonly kind: typeof GREETING;
  readonly channel: Port;
  readonly lifeline: Lifeline['token'];
}

/** An operation. The answers to a `blocking` one go to the mailbox, and it pulls the first part of them. */
export interface Request {
  readonly kind: 'call';
  readonly id: number;
  readonly name: string;
  readonly args: unknown[];
  readonly blocking: boolean;
}

/** What a client sends on the channel. */
export type ClientMessage = Request | { kind: 'abort'; id: number } | { kind: 'pull' | 'ping' | 'leave' };

/** What a server sends on the channel. The mailbox comes by itself, since a host may be unable to share it. */
export type ServerMessage =
  | { kind: 'mailbox'; memory: SharedArrayBuffer }
  | { kind: 'welcome'; thread: unknown; lifeline: Lifeline['token']; isView: boolean }
  | { kind: 'answer'; packet: Packet }
  | { kind: 'end' };

/** What a packet holds. Any number of `progress` answers may come before one of the others. */
export type Answer = [id: number, kind: 'value' | 'failure' | 'progress', content: unknown];

/** Checks that a port was given. */
export function toPort(port: ThreadPort): Port {
  const { postMessage, addEventListener } = (port ?? {}) as Partial<Port>;
  if (typeof postMessage === 'function' && typeof addEventListener === 'function') return port as Port;
  throw wrongType('port', 'a MessagePort', port);
}
