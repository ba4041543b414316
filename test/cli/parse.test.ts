import { describe, expect, it } from 'vitest';
import { COMMANDS } from '../../src/cli/commands.js';
import { escapeText, toJson } from '../../src/cli/output.js';
import { findCommands, parseArguments } from '../../src/cli/parse.js';
import { describeProgress } from '../../src/cli/progress.js';
import { parseCount, parseOwner } from '../../src/cli/values.js';

function parse(line) {
  const { commands, rest } = findCommands(line.split(' '));
  const { operands, values } = parseArguments(commands[0], rest);
  return { command: commands[0].name, operands, ...Object.fromEntries(values) };
}

describe('arguments', () => {
  it.each([
    ['mkfs a --size 1.5 GiB b', { operands: ['a', 'b'], size: ['1.5 GiB'] }],
    ['BUILD a --From=- -fLname', { command: 'build', from: ['-'], force: [''], label: ['name'] }],
    ['filesystem resize a -100 M', { operands: ['a', '-100 M'] }],
    ['balance start -dusage=5 -m a', { operands: ['a'], data: ['usage=5'], metadata: [''] }],
    ['balance -d usage=5 a', { operands: ['a'], data: ['usage=5'] }],
    ['ls -la a -- -l', { operands: ['a', '-l'], long: [''] }],
  ])('understands %s', (line, expected) => expect(parse(line)).toMatchObject(expected));

  it.each([
    ['biuld a', "did you mean 'build'?"],
    ['subvolume lst a', "did you mean 'subvolume list'?"],
    ['build a --compres zstd', "did you mean '--compress'?"],
    ['build a -from x', "did you mean '--from'?"],
    ['build a --size --force', '--size needs a value'],
    ['build a --size 1 --size 2', 'given twice'],
    ['build a --force=no', 'takes no value'],
    ['extract a /', 'DEST is missing'],
    ['ls a b c', "'c' is one word too many"],
  ])('refuses %s', (line, cause) => expect(() => parse(line)).toThrow(cause));

  it("accepts the help's own examples, and gives no letter two meanings", () => {
    for (const { name, examples, options } of COMMANDS) {
      for (const example of examples) expect(parse(`${name} ${example.split(/ [|<>]/)[0]}`).command).toBe(name);
      const letters = Object.values(options).flatMap(({ short }) => short ?? []);
      expect(letters, name).toEqual([...new Set(letters)]);
    }
  });

  it('reads numbers and owners, and guesses nothing', () => {
    expect([parseCount(' 0X10 ', 'n'), parseOwner(' ROOT : 7', 'owner')]).toEqual([16, { uid: 0, gid: 7 }]);
    for (const text of ['1,000', '1.5', '', '1e3']) expect(() => parseCount(text, 'n')).toThrow('whole number');
    for (const text of ['0', '0:', 'ann:ann', '0:4294967295'])
      expect(() => parseOwner(text, 'owner')).toThrow('two numbers');
  });
});

describe('output', () => {
  it('escapes whatever could drive a terminal', () => {
    const name = 'é\n\x1b[2J\x9b\udcff\u202e💾';
    expect(escapeText(name)).toBe(String.raw`é\n\x1b[2J\xc2\x9b\xff\xe2\x80\xae💾`);
    expect([JSON.parse(toJson(name)), escapeText(toJson(name))]).toEqual([name, toJson(name)]);
  });

  it('shows the rate and the time left', () => {
    expect(describeProgress(2 ** 28, 2 ** 30, 32)).toBe('[#####---------------] 25% of 1 GiB, 8 MiB/s, 1:36 left');
    expect(describeProgress(2 ** 28, 0, 32)).toBe('256 MiB, 8 MiB/s');
  });
});
