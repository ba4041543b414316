import type { Job } from '../base/job.js';
import { alignColumns, complain, toJson, writeLines } from './output.js';
import { ProgressBar } from './progress.js';
import { asUsage } from './usage-error.js';

/** The words of one call, sorted out. A flag has the one value `''`. */
export interface Arguments {
  readonly operands: readonly string[];
  readonly values: ReadonlyMap<string, readonly string[]>;
}

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

type Cell = string | number | bigint;

/** One run of a command: what it was given, and its ways to answer. */
export class Call {
  readonly operands: readonly string[];
  /** The signal that interrupted it. */
  interruption?: NodeJS.Signals;
  private controller?: AbortController;
  private bar?: ProgressBar;

  constructor(private readonly given: Arguments) {
    this.operands = given.operands;
  }

  has(option: string): boolean {
    return this.given.values.has(option);
  }

  all(option: string): readonly string[] {
    return this.given.values.get(option) ?? [];
  }

  text(option: string): string | undefined {
    return this.all(option).at(0);
  }

  /** An option's value, if it was given. `parse` is told the option's name, for its errors. */
  value<T>(option: string, parse: (text: string, name: string) => T): T | undefined {
    const text = this.text(option);
    return text === undefined ? undefined : asUsage(() => parse(text, `--${option}`));
  }

  /** From now on, Ctrl-C cancels the job and lets the command tidy up. A second one ends it at once. */
  guard(): void {
    if (this.controller) return;
    const controller = (this.controller = new AbortController());
    const interrupt = (signal: NodeJS.Signals): void => {
      for (const name of SIGNALS) process.off(name, interrupt);
      this.interruption = signal;
      controller.abort();
    };
    for (const name of SIGNALS) process.on(name, interrupt);
  }

  get signal(): AbortSignal | undefined {
    return this.controller?.signal;
  }

  /** The options for long work. */
  job(): Job {
    this.clearProgress();
    this.bar = process.stderr.isTTY ? new ProgressBar() : undefined;
    return { signal: this.signal, onProgress: this.bar?.update };
  }

  clearProgress(): void {
    this.bar?.clear();
  }

  warn(message: string): void {
    this.clearProgress();
    complain(message);
  }

  print(lines: readonly string[]): Promise<void> {
    this.clearProgress();
    return writeLines(lines);
  }

  /** Prints `value` as JSON, or else the lines. */
  answer(value: unknown, lines: readonly string[]): Promise<void> {
    return this.print(this.has('json') ? [toJson(value)] : lines);
  }

  /** Prints items as a JSON array, or else in columns under a heading. */
  table<T>(items: readonly T[], heading: readonly string[], cells: (item: T) => readonly Cell[]): Promise<void> {
    return this.answer(items, alignColumns([heading, ...items.map(cells)]));
  }

  /** Prints items as they come: as a JSON array, or else as lines. */
  async list<T>(
    batches: AsyncIterable<readonly T[]> | Iterable<readonly T[]>,
    lines: (items: readonly T[]) => readonly string[],
  ): Promise<void> {
    // The last line waits until it is known whether a comma follows.
    let held: string | undefined;
    for await (const items of batches) {
      if (!this.has('json')) await this.print(lines(items));
      else if (items.length > 0) {
        const texts = items.map(toJson);
        await this.print([held === undefined ? '[' : `${held},`, ...texts.slice(0, -1).map((text) => `${text},`)]);
        held = texts.at(-1);
      }
    }
    if (this.has('json')) await this.print(held === undefined ? ['[]'] : [held, ']']);
  }
}
