// The words of a failure.

const STEPS_SHOWN = 5;
const LINES_SHOWN = 4;

/** A failure that one client has met, with the lines that tell of its last steps. */
export class ClientFailure extends Error {
  constructor(
    message: string,
    readonly lastSteps: readonly string[],
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** What was thrown, in words. */
export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

/** An error, its cause, the cause of that, and so on. */
export function causesOf(error: unknown): Error[] {
  const chain: Error[] = [];
  for (let each = error; each instanceof Error && !chain.includes(each); each = each.cause) chain.push(each);
  return chain;
}

/** The last few of some steps, as numbered lines. */
export const lastSteps = (names: readonly string[]): string[] =>
  names.map((name, index) => `  ${index + 1}. ${name}`).slice(-STEPS_SHOWN);

const shorten = (line: string): string => line.replace(/-{20,}/g, '…').replace(/^(.{300}).+/, '$1…');

/** The lines that tell what went wrong `where`, and after which steps. */
export function describeFailure(where: string, error: unknown, steps: readonly string[]): string[] {
  const own = causesOf(error).find((cause) => cause instanceof ClientFailure)?.lastSteps;
  const last = own ?? (steps.length > 0 ? ['the last steps:', ...lastSteps(steps)] : []);
  return [...`${where}: ${messageOf(error)}`.split('\n', LINES_SHOWN), ...last].map(shorten);
}
