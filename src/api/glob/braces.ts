import { BtrfsError } from '../../base/errors.js';

const MOST_EXPANSIONS = 100_000;
const SEQUENCE = /^(?:(-?\d+)\.\.(-?\d+)|([a-z])\.\.([a-z]))(?:\.\.(-?\d+))?$/i;

function requireFew(count: number): void {
  if (count > MOST_EXPANSIONS)
    throw new BtrfsError('E2BIG', `a pattern's braces give more than ${MOST_EXPANSIONS} others`);
}

/** What `1..5`, `01..10..3` or `a..e` stands for. */
function sequenceOf(body: string): string[] | undefined {
  const [matched, from, to, fromLetter, toLetter, by] = SEQUENCE.exec(body) ?? [];
  if (!matched) return undefined;
  const [first, last] = from ? [Number(from), Number(to)] : [fromLetter.charCodeAt(0), toLetter.charCodeAt(0)];
  const step = (Math.abs(Number(by)) || 1) * (last < first ? -1 : 1);
  const width = from && /(^|\.)-?0\d/.test(body) ? Math.max(from.length, to.length) : 0;
  const padded = (value: number): string =>
    value < 0 ? `-${String(-value).padStart(width - 1, '0')}` : String(value).padStart(width, '0');
  const length = Math.floor((last - first) / step) + 1;
  requireFew(length);
  return Array.from({ length }, (_, index) => (from ? padded : String.fromCharCode)(first + index * step));
}

/** The choices of the braces that open at `start`, and where they close. Braces that hold no choice are plain text. */
function choicesAt(pattern: string, start: number): { choices: string[]; end: number } | undefined {
  const parts: string[] = [];
  for (let at = start + 1, from = at, depth = 0; at < pattern.length; at++) {
    const character = pattern[at];
    if (depth === 0 && (character === ',' || character === '}')) {
      parts.push(pattern.slice(from, at));
      from = at + 1;
      if (character === ',') continue;
      const choices = parts.length > 1 ? parts : sequenceOf(parts[0]);
      return choices && { choices, end: from };
    }
    if (character === '{') depth++;
    else if (character === '}') depth--;
  }
  return undefined;
}

/** The patterns without braces that one with braces stands for. */
export function expandBraces(pattern: string, expanded: string[] = []): string[] {
  for (let start = pattern.indexOf('{'); start >= 0; start = pattern.indexOf('{', start + 1)) {
    const found = pattern[start - 1] === '$' ? undefined : choicesAt(pattern, start);
    if (!found) continue;
    for (const choice of found.choices)
      expandBraces(pattern.slice(0, start) + choice + pattern.slice(found.end), expanded);
    return expanded;
  }
  requireFew(expanded.push(pattern));
  return expanded;
}
