// A client that works through a view of its home, behind the paths that its model has.
import type { Files } from '../../../api/files.js';
import { hasCode } from '../../../base/errors.js';
import { type Call, isCall, memberOf, standIn } from './stand-in.js';

/** The uid of the clients that have one. The model takes it for root, who makes the same files for the others. */
export const USER = 1000;

/** For each call that goes through the view, which of its arguments are paths. */
const PATHS = new Map<string | symbol, number[]>(
  (
    [
      [[0], 'appendFile chmod chown getFlags getxattr listxattr lstat mkdir mknod open readdir readFile readlink'],
      [[0], 'removexattr rm rmdir setFlags setxattr statfs unlink utimes writeFile create delete setReadOnly'],
      [[0, 1], 'copyFile dedupe link reflink rename snapshot'],
      [[1], 'symlink'],
    ] satisfies [number[], string][]
  ).flatMap(([places, names]) => names.split(' ').map((name) => [name, places] as const)),
);

/**
 * `whole`, with the calls below `home` made through a view of it. With `asUser`, they are tried in a nested view with a
 * uid first, and made again as root if that is refused: a refusal must have changed nothing. `wrap` dresses each object.
 */
export function throughView<T extends Files>(
  whole: T,
  home: string,
  asUser: boolean,
  wrap: (files: Files) => Files,
): T {
  let views: { root: Files; user?: Files } | undefined;
  async function makeViews() {
    const view = await whole.at(home);
    const user = asUser ? await view.at('/', { uid: USER }) : undefined;
    return (views = { root: wrap(view), user: user && wrap(user) });
  }
  function route<Part extends object>(files: Files, partOf: (files: Files) => object, parts: object = {}): Part {
    const calls = partOf(files);
    return standIn<Part>((name) => {
      const member = memberOf(calls, name);
      if (!isCall(member)) return memberOf(parts, name) ?? member;
      const places = PATHS.get(name);
      const callOn = (part: object, args: unknown[]) => (memberOf(part, name) as Call).apply(part, args);
      return (...args: unknown[]) => {
        if (!places?.every((place) => String(args[place]).startsWith(`${home}/`))) return member.apply(calls, args);
        const inside = args.map((arg, place) => (places.includes(place) ? String(arg).slice(home.length) : arg));
        return callInside((view) => callOn(partOf(view), inside));
      };
    });
  }
  async function callInside(call: (view: Files) => unknown) {
    const { root, user } = views ?? (await makeViews());
    try {
      return await call(user ?? root);
    } catch (error) {
      if (!user || !(hasCode(error, 'EACCES') || hasCode(error, 'EPERM'))) throw error;
      return await call(root);
    }
  }
  const files = wrap(whole);
  return route<T>(files, (each) => each, { subvolumes: route(files, (each) => each.subvolumes) });
}
