// TypeScript's compiler on a synchronous mount. Only its own `lib.*.d.ts` files come from the machine.
import { posix } from 'node:path';
import ts from 'typescript';

/** A host for `ts.createProgram` and `ts.getParsedCommandLineOfConfigFile`. `fs` comes from `toNodeFs`. */
export function typeScriptHost(fs) {
  const host = ts.createCompilerHost({});
  const library = host.getDefaultLibLocation();
  const stat = (path) => (fs.existsSync(path) ? fs.statSync(path) : undefined);
  const withContents = (patterns = []) => patterns.flatMap((pattern) => [pattern, `${pattern}/**/*`]);

  return Object.assign(host, {
    useCaseSensitiveFileNames: () => true,
    getCanonicalFileName: (path) => path,
    getCurrentDirectory: () => '/',
    realpath: (path) => fs.realpathSync(path),
    fileExists: (path) => stat(path)?.isFile() ?? false,
    directoryExists: (path) => stat(path)?.isDirectory() ?? false,
    getDirectories: (path) => fs.readdirSync(path).filter((name) => host.directoryExists(`${path}/${name}`)),
    readDirectory: (cwd, extensions, excludes, includes) =>
      fs
        .globSync(withContents(includes), { cwd, exclude: [...withContents(excludes), '**/node_modules'] })
        .filter((path) => extensions.some((extension) => path.endsWith(extension)))
        .map((path) => posix.resolve(cwd, path)),
    readFile(path) {
      if (path.startsWith(`${library}/`)) return ts.sys.readFile(path);
      return host.fileExists(path) ? fs.readFileSync(path, 'utf8') : undefined;
    },
    writeFile(path, text) {
      fs.mkdirSync(posix.dirname(path), { recursive: true });
      fs.writeFileSync(path, text);
    },
    onUnRecoverableConfigFileDiagnostic({ messageText }) {
      throw new Error(ts.flattenDiagnosticMessageText(messageText, '\n'));
    },
  });
}
