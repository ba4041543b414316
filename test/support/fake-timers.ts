import { onTestFinished, vi } from 'vitest';
import { host } from '../../src/base/host-globals.js';

/** Vitest's fake timers, until the test ends. The engine took the real ones at import, so it is pointed at the globals. */
export function useFakeTimers(toFake = ['setTimeout', 'clearTimeout']) {
  vi.useFakeTimers({ toFake });
  vi.spyOn(host, 'setTimeout').mockImplementation((callback, delay) => setTimeout(callback, delay));
  vi.spyOn(host, 'clearTimeout').mockImplementation((timer) => clearTimeout(timer));
  vi.spyOn(host, 'now').mockImplementation(() => performance.now());
  onTestFinished(() => void vi.useRealTimers());
}
