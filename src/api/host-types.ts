// Node's own types, where a program has their declarations. They are reached through a global, since an import of
// `node:fs` would not compile anywhere else.

/** `typeof import('node:fs')`, or `unknown` in a program without Node's declarations. @public */
export type HostFs = typeof globalThis extends {
  process: { getBuiltinModule: { (id: never): infer Modules; (id: string): unknown } };
}
  ? [Extract<Modules, { createReadStream: unknown }>] extends [never]
    ? unknown
    : Extract<Modules, { createReadStream: unknown }>
  : unknown;

/** What a method of Node's `FileHandle` gives, or `Otherwise` in a program that has no declaration of it. @public */
export type HostHandleResult<Method extends string, Otherwise> = HostFs extends {
  promises: { open(...args: never[]): Promise<Record<Method, (...args: never[]) => infer Result>> };
}
  ? Result
  : Otherwise;
