import { BtrfsError } from '../base/errors.js';

/** A wrong call, which ends with status 2. */
export class UsageError extends Error {}

/** Runs a check of something that the user typed. */
export function asUsage<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw error instanceof BtrfsError ? new UsageError(error.reason) : error;
  }
}

/** How many letters must be added, dropped or changed to turn one word into the other. */
function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (let i = 0; i < from.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < to.length; j++)
      next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + Number(from[i] !== to[j])));
    row = next;
  }
  return row[to.length];
}

/** The error for a word that is none of `known`. It names the nearest, or else says `otherwise`. */
export function unknownWord(kind: string, word: string, known: readonly string[], otherwise: string): UsageError {
  const distance = (name: string): number =>
    word.length > 3 && (name.startsWith(word) || word.startsWith(name)) ? 1.5 : editDistance(word, name);
  const [nearest] = known.toSorted((first, second) => distance(first) - distance(second));
  const isNear = nearest !== undefined && distance(nearest) <= Math.min(2, word.replace(/^-+/, '').length / 2);
  return new UsageError(`there is no ${kind} '${word}': ${isNear ? `did you mean '${nearest}'?` : otherwise}`);
}
