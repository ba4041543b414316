import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Linter } from 'eslint';
import ts from 'typescript';
import typescript from 'typescript-eslint';
import { expect, test } from 'vitest';
import { tasks } from '../../lint/index.js';

const folder = fileURLToPath(new URL('../../src/task/', import.meta.url));

/** Lints as if the code stood beside the real task types. A line that is to be refused ends with `// messageId`. */
function expectFindings(rule: string, code: string) {
  const filename = `${folder}sample.ts`;
  const options = { strict: true, target: ts.ScriptTarget.ES2022, lib: ['lib.es2022.d.ts'], types: [] };
  const host = ts.createCompilerHost(options, true);
  host.readFile = (path) => (path === filename ? code : readFileSync(path, 'utf8'));
  const programs = [ts.createProgram([filename], options, host)];
  const config = {
    files: ['**/*.ts'],
    languageOptions: { parser: typescript.parser, parserOptions: { programs } },
    plugins: { tasks },
    rules: { [`tasks/${rule}`]: 'error' },
  };
  const lines = code.split('\n');
  const found = new Linter({ cwd: folder })
    .verify(code, config, filename)
    .map(({ line, messageId, message }) => `${lines[line - 1].split(' // ')[0]} // ${messageId ?? message}`);
  expect(found).toEqual(lines.filter((line) => line.includes(' // ')));
}

test('a task that nobody drives is refused, and one that is driven or handed on is not', () => {
  expectFindings(
    'no-undriven-task',
    `import { Future } from './future.js';
    import { OnDemand } from './on-demand.js';
    import { Ready, type Task, type Wait } from './task.js';
    declare const work: () => Task<boolean>, generator: () => Generator<Wait, void>, start: () => Future<void>;
    declare const maybe: Task<void> | undefined, part: OnDemand<object>, futures: Future<void>[];
    declare function later(callback: () => void): void;
    declare function ignoring(callback: () => unknown): void;
    declare function locked<T>(callback: () => Task<T>): Task<T>;
    declare function through<T>(callback: () => T): T;
    let kept: Task<unknown>;
    export function* dropping(flag: boolean): Task<void> {
      work(); // dropped
      generator(); // dropped
      start(); // dropped
      new Ready(1); // dropped
      part; // dropped
      flag && work(); // dropped
      void work(); // dropped
      [1, 2].map(work); // dropped
      through(work); // dropped
      const unused = work(); // unused
      void start();
      futures.pop();
      kept = work();
      yield* kept;
      yield* locked(() => work());
      yield* through(() => work());
    }
    export function* testing(flag: boolean): Task<unknown> {
      if (work()) return; // tested
      if (!work()) return; // tested
      while (flag && work()); // tested
      if (work() && flag) return; // tested
      if (work() === undefined) return; // tested
      for (const wait of work()) return wait; // iterated
      if (maybe && (yield* work())) return;
      yield* maybe ?? work();
      for (const future of [...futures]) yield future;
      yield work(); // notDelegated
      return work(); // notDelegated
    }
    export function* starting(): Task<Future<void>> {
      return start();
    }
    export function* listing(): Generator<Task<boolean>> {
      yield work();
    }
    export async function promising() {
      await work(); // awaited
      await start(); // awaited
      await Promise.all([work()]); // awaited
      await start().toPromise();
      return work(); // awaited
    }
    export async function* streaming() {
      yield* work(); // awaited
    }
    export function returning(): unknown {
      later(() => work()); // returnedToNobody
      later(work); // returnedToNobody
      ignoring(() => { return work(); }); // returnedToNobody
      later(() => void start());
      return work(); // returnedToNobody
    }
    export const hooks: { onEnd(): void } = { onEnd: () => work() }; // returnedToNobody
    export const handingOn = (): Task<boolean> => work();`,
  );
});

test('a generator is declared once', () => {
  expectFindings(
    'no-inline-generator',
    `function* declared() {}
    class Owner {
      *method() {}
      field = function* () {}; // inline
    }
    const expression = function* () {}; // inline
    function outer() {
      function* inner() {} // inline
      async function* stream() {}
      return { *method() {} }; // inline
    }`,
  );
});

test('the lower rooms make no promises', () => {
  expectFindings(
    'no-promises',
    `async function declared() {} // promise
    const arrow = async () => {}; // promise
    declared().then(arrow); // promise
    function* task() {}`,
  );
});
