import { expandBraces } from './braces.js';
import { parseName } from './name-pattern.js';

/** Stands for `**`: any number of directories that are not hidden. */
export const ANY_DEPTH = Symbol('**');

/** What one name of a path must be. An empty last one stands for a closing slash. */
export type Step = string | ((name: string) => boolean) | typeof ANY_DEPTH;

/** A pattern without braces. */
export interface Pattern {
  readonly isAbsolute: boolean;
  readonly steps: readonly Step[];
}

function parsePlain(text: string): Pattern {
  const names: string[] = [];
  for (const name of text.split('/')) {
    const last = names.at(-1);
    if (name === '..' && last !== undefined && last !== '..' && last !== '**') names.pop();
    else if (name !== '' && name !== '.' && !(name === '**' && last === '**')) names.push(name);
  }
  if (/\/\.?$/.test(text) && names.length > 0) names.push('');
  return {
    isAbsolute: text.startsWith('/'),
    steps: names.map((name) => (name === '**' ? ANY_DEPTH : parseName(name))),
  };
}

/** The patterns that one text stands for. As in Node, a backslash is a slash, and `[*]` is the way to escape. */
export function parsePatterns(text: string): Pattern[] {
  const expanded = new Set(expandBraces(text.replaceAll('\\', '/')));
  return [...expanded].filter((plain) => plain !== '').map(parsePlain);
}

/** Whether a name is one that a step allows. */
export function allows(step: Step, name: string): boolean {
  return step === ANY_DEPTH ? name[0] !== '.' : typeof step === 'string' ? step === name : step(name);
}

/** Whether a whole path matches. A last `**` needs a name, unless it is enough that what lies inside the path matches. */
export function matchesPath({ steps }: Pattern, path: string, orInside: boolean): boolean {
  const names = path.split('/').filter((name) => name !== '');
  let reached = [0];
  for (const [index, step] of steps.entries()) {
    if (step === '') return reached.includes(names.length);
    const next = new Set(step === ANY_DEPTH && (orInside || index < steps.length - 1) ? reached : []);
    for (const start of reached) {
      for (let at = start; at < names.length && allows(step, names[at]); at++) {
        next.add(at + 1);
        if (step !== ANY_DEPTH) break;
      }
    }
    reached = [...next];
  }
  return reached.includes(names.length);
}

/** A test of relative paths. A pattern of one name is matched against the last name alone. */
export function nameMatcher(text: string): (path: string) => boolean {
  const patterns = parsePatterns(text);
  return (path) =>
    patterns.some((pattern) =>
      matchesPath(pattern, pattern.steps.length === 1 ? path.slice(path.lastIndexOf('/') + 1) : path, false),
    );
}
