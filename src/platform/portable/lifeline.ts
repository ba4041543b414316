// A lifeline is a Web Lock, which the browser frees however its holder ends. Without Web Locks it tells nothing.

import { ignore } from '../../base/errors.js';
import type { Follower, Lifeline } from '../lifeline.js';

const PREFIX = 'btrfs-ts lifeline ';

function randomName(): string {
  return `${PREFIX}${Math.random()} ${Math.random()}`;
}

/** Tells this thread from all others that it can post to. */
export const threadName: unknown = /* @__PURE__ */ randomName();

/** No thread here keeps a process alive. */
export const isMainThread: boolean = false;

/** Makes a lifeline of this thread. */
export function holdLifeline(): Promise<Lifeline> {
  const token = randomName();
  return new Promise((resolve) => {
    const goWithout = (): void => resolve({ token: undefined, transfer: [], release: ignore });
    const hold = (): Promise<void> => new Promise((release) => resolve({ token, transfer: [], release }));
    if (globalThis.navigator?.locks) navigator.locks.request(token, hold).catch(goWithout);
    else goWithout();
  });
}

/** Follows another thread's lifeline, and calls `onCut` when that has ended. */
export async function followLifeline(token: unknown, onCut: () => void): Promise<Follower> {
  const locks = globalThis.navigator?.locks;
  const following = new AbortController();
  if (locks && typeof token === 'string' && token.startsWith(PREFIX)) {
    // The lock of a thread of another origin looks free from the start.
    const isHeld = await locks.request(token, { ifAvailable: true }, (lock) => !lock).catch(ignore);
    if (isHeld) locks.request(token, { signal: following.signal }, onCut).catch(ignore);
  }
  return { isCut: () => false, stop: () => following.abort() };
}
