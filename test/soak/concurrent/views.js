// A client that works through a view of its home, behind the paths that its model has.

/** The uid of the clients that have one. The model takes it for root, who makes the same files for the others. */
export const USER = 1000;

/** For each call that goes through the view, which of its arguments are paths. */
const PATHS = Object.fromEntries(
  [
    [[0], 'appendFile chmod chown getFlags getxattr listxattr lstat mkdir mknod open readdir readFile readlink'],
    [[0], 'removexattr rm rmdir setFlags setxattr statfs unlink utimes writeFile create delete setReadOnly'],
    [[0, 1], 'copyFile dedupe link reflink rename snapshot'],
    [[1], 'symlink'],
  ].flatMap(([places, names]) => names.split(' ').map((name) => [name, places])),
);

/**
 * `whole`, with the calls below `home` made through a view of it. With `asUser`, they are tried in a nested view with a
 * uid first, and made again as root if that is refused: a refusal must have changed nothing. `wrap` dresses each object.
 */
export function throughView(whole, home, asUser, wrap) {
  let views;
  async function makeViews() {
    const view = await whole.at(home);
    const user = asUser && (await view.at('/', { uid: USER }));
    return (views = { root: wrap(view), user: user && wrap(user) });
  }
  function route(files, partOf, parts = {}) {
    const calls = partOf(files);
    const get = (_, name) => {
      if (typeof calls[name] !== 'function') return parts[name] ?? calls[name];
      const places = Object.hasOwn(PATHS, name) && PATHS[name];
      return (...args) => {
        if (!places || !places.every((place) => args[place].startsWith(`${home}/`))) return calls[name](...args);
        const inside = args.map((arg, place) => (places.includes(place) ? arg.slice(home.length) : arg));
        return callInside((view) => partOf(view)[name](...inside));
      };
    };
    return new Proxy({}, { get });
  }
  async function callInside(call) {
    const { root, user } = views ?? (await makeViews());
    try {
      return await call(user || root);
    } catch (error) {
      if (!user || !['EACCES', 'EPERM'].includes(error.code)) throw error;
      return await call(root);
    }
  }
  const files = wrap(whole);
  return route(files, (each) => each, { subvolumes: route(files, (each) => each.subvolumes) });
}
