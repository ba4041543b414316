import { expect, it, vi } from 'vitest';
import { Prompter } from '../../../src/node/nbd/prompter.js';
import { useFakeTimers } from '../../support/fake-timers.js';

it('prompts only a server that has stalled, while replies are due, and ever more slowly', () => {
  useFakeTimers(['setTimeout', 'clearTimeout', 'performance']);
  const prompt = vi.fn(() => {
    prompter.cancel();
    prompter.replied(true, true);
  });
  const prompter = new Prompter(prompt);
  const promptsAfter = (othersDue, milliseconds) => {
    prompt.mockClear();
    prompter.replied(false, othersDue);
    vi.advanceTimersByTime(milliseconds);
    return prompt.mock.calls.length;
  };
  expect([promptsAfter(true, 5), promptsAfter(true, 40)]).toEqual([0, 0]);
  expect([promptsAfter(true, 1), promptsAfter(true, 10_000), promptsAfter(false, 100)]).toEqual([1, 5, 0]);
});
