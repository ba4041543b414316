// A lifeline is a channel on which nothing is sent: Node closes a thread's ports however the thread ends.

import * as threads from 'node:worker_threads';
import { ignore } from '../../base/errors.js';
import type { Follower, Lifeline } from '../lifeline.js';

// Taken at import, like those in base/host-globals.ts.
const { structuredClone } = globalThis;

/** Tells this thread from all others that it can post to. */
export const threadName: unknown = threads.threadId;

/** Whether the process ends with this thread. */
export const isMainThread: boolean = threads.isMainThread;

/** Makes a lifeline of this thread. */
export async function holdLifeline(): Promise<Lifeline> {
  const { port1, port2 } = new threads.MessageChannel();
  return { token: port2, transfer: [port2 as unknown as Transferable], release: () => port1.close() };
}

/** Follows another thread's lifeline. The callback is never needed here, since every port has a `close` event. */
export const followLifeline: (token: unknown, onCut: () => void) => Promise<Follower> = async (token) => {
  if (!(token instanceof threads.MessagePort)) return { isCut: () => false, stop: ignore };
  let port = token;
  // Receiving takes note of a close, and a closed port cannot be transferred. Nothing else shows it before the event.
  const canMove = (): boolean => {
    try {
      threads.receiveMessageOnPort(port);
      port = structuredClone(port, { transfer: [port as unknown as Transferable] });
      return true;
    } catch {
      return false;
    }
  };
  // Another runtime may never allow it.
  const canTell = canMove();
  return { isCut: () => canTell && !canMove(), stop: () => port.close() };
};
