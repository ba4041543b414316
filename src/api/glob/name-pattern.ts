// The pattern for one name. It is matched by sets of positions and not by trying and going back, so no pattern is slow.

/** One piece of a pattern. */
type Piece =
  | { readonly kind: 'text'; readonly character: string }
  | { readonly kind: 'one'; readonly allows: (character: string) => boolean }
  | { readonly kind: 'any' }
  | { readonly kind: 'group'; readonly operator: string; readonly choices: Piece[][] };

const NAMED_CLASSES: Record<string, RegExp | undefined> = {
  alnum: /[\p{L}\p{Nl}\p{Nd}]/u,
  alpha: /[\p{L}\p{Nl}]/u,
  ascii: /\p{ASCII}/u,
  blank: /[\p{Zs}\t]/u,
  cntrl: /\p{Cc}/u,
  digit: /\p{Nd}/u,
  graph: /[^\p{Z}\p{C}]/u,
  lower: /\p{Ll}/u,
  print: /\P{C}/u,
  punct: /\p{P}/u,
  space: /\s/u,
  upper: /\p{Lu}/u,
  word: /[\p{L}\p{Nl}\p{Nd}\p{Pc}]/u,
  xdigit: /[\da-f]/i,
};

class Parser {
  private at = 0;
  /** Where a group has been found to have no end. */
  private readonly unclosed = new Set<number>();

  constructor(private readonly text: string[]) {}

  /** Reads to the end, or inside a group to the end of one choice. */
  sequence(inGroup: boolean): Piece[] {
    const { text } = this;
    const pieces: Piece[] = [];
    while (this.at < text.length && !(inGroup && '|)'.includes(text[this.at]))) {
      const start = this.at;
      const character = text[start];
      const opensGroup = text[start + 1] === '(' && '?*+@!'.includes(character);
      const compound = opensGroup ? this.group() : character === '[' ? this.characterClass() : undefined;
      if (!compound) this.at = start + 1;
      if (compound) pieces.push(compound);
      else if (character === '*') pieces.push({ kind: 'any' });
      else pieces.push(character === '?' ? { kind: 'one', allows: () => true } : { kind: 'text', character });
    }
    return pieces;
  }

  private group(): Piece | undefined {
    const start = this.at++;
    const choices: Piece[][] = [];
    while (!this.unclosed.has(start) && this.at < this.text.length) {
      this.at++;
      choices.push(this.sequence(true));
      if (this.text[this.at] !== ')') continue;
      this.at++;
      return { kind: 'group', operator: this.text[start], choices };
    }
    this.unclosed.add(start);
    return undefined;
  }

  private characterClass(): Piece | undefined {
    const { text } = this;
    const negated = text[this.at + 1] === '!' || text[this.at + 1] === '^';
    const first = this.at + (negated ? 2 : 1);
    const tests: ((character: string) => boolean)[] = [];
    for (let at = first; at < text.length;) {
      if (text[at] === ']' && at > first) {
        this.at = at + 1;
        if (!negated && at === first + 1) return { kind: 'text', character: text[first] };
        return { kind: 'one', allows: (character) => tests.some((test) => test(character)) !== negated };
      }
      const name = /^\[:([a-z]+):\]/.exec(text.slice(at, at + 10).join(''))?.[1] ?? '';
      const named = Object.hasOwn(NAMED_CLASSES, name) ? NAMED_CLASSES[name] : undefined;
      const isRange = text[at + 1] === '-' && at + 2 < text.length && text[at + 2] !== ']';
      const [low, high] = [text[at], text[isRange ? at + 2 : at]];
      tests.push(named ? (character) => named.test(character) : (character) => character >= low && character <= high);
      at += named ? name.length + 4 : isRange ? 3 : 1;
    }
    return undefined;
  }
}

/** Where in `name` the pieces can end, if they begin at one of `starts`. Only a dot matches the dot that hides a name. */
function endsOf(pieces: readonly Piece[], name: readonly string[], starts: readonly number[]): readonly number[] {
  let positions = starts;
  for (const [index, piece] of pieces.entries()) {
    if (piece.kind === 'text') {
      positions = positions.filter((at) => name[at] === piece.character).map((at) => at + 1);
      continue;
    }
    const visible = name[0] === '.' ? positions.filter((at) => at > 0) : positions;
    if (piece.kind === 'one')
      positions = visible.filter((at) => at < name.length && piece.allows(name[at])).map((at) => at + 1);
    else if (piece.kind === 'any') positions = from(Math.min(...visible), name);
    else if (piece.operator !== '!') positions = repeated(piece.operator, piece.choices, name, positions);
    else
      positions = from(
        Math.min(...visible.filter((at) => !completes(piece.choices, pieces.slice(index + 1), name, at))),
        name,
      );
  }
  return positions;
}

function from(start: number, name: readonly string[]): number[] {
  const positions = [];
  for (let at = start; at <= name.length; at++) positions.push(at);
  return positions;
}

/** Whether one of the choices, and then the rest, matches from `start` to the end. That is what `!(…)` rules out. */
function completes(choices: Piece[][], rest: readonly Piece[], name: readonly string[], start: number): boolean {
  return choices.some((choice) => endsOf([...choice, ...rest], name, [start]).includes(name.length));
}

function repeated(operator: string, choices: Piece[][], name: readonly string[], starts: readonly number[]): number[] {
  const ends = new Set(operator === '?' || operator === '*' ? starts : []);
  for (let fresh = starts; fresh.length > 0;) {
    fresh = [...new Set(choices.flatMap((choice) => endsOf(choice, name, fresh)))].filter((at) => !ends.has(at));
    for (const at of fresh) ends.add(at);
    if (operator === '?' || operator === '@') break;
  }
  return [...ends];
}

/** The one name that a pattern stands for, or else a test of names. */
export function parseName(pattern: string): string | ((name: string) => boolean) {
  // The commonest by far.
  const suffix = /^\*([^*?[(]*)$/.exec(pattern)?.[1];
  if (suffix !== undefined) return (name) => name[0] !== '.' && name.endsWith(suffix);
  const pieces = new Parser([...pattern]).sequence(false);
  if (pieces.every((piece) => piece.kind === 'text')) return pieces.map(({ character }) => character).join('');
  return (name) => {
    const characters = [...name];
    return endsOf(pieces, characters, [0]).includes(characters.length);
  };
}
