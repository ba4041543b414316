import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { runInNewContext } from 'node:vm';
import ts from 'typescript';
import { describe, expect, it } from 'vitest';
import { typeScriptHost } from '../../../examples/adapters/typescript.js';
import { describeWith, run, tempDir } from '../../support/judges.js';
import { client, importClient } from '../../support/runtimes.js';
import { withNodeFs } from './volume.js';

describe("TypeScript's compiler", () => {
  const compilerOptions = { strict: true, declaration: true, module: 'node16', lib: ['es5'], outDir: 'out' };
  const project = {
    '/app/tsconfig.json': JSON.stringify({ compilerOptions, include: ['src'], exclude: ['src/drafts'] }),
    '/app/src/main.ts': "import { area } from './shapes/area';\nexport const result = area({ width: 6, height: 7 });",
    '/app/src/shapes/area.ts':
      "import type { Box } from 'boxes';\nexport const area = (box: Box) => box.width * box.height;",
    '/app/src/alone.ts': 'export const greeting = "grüß";',
    '/app/src/drafts/broken.ts': 'this is no TypeScript',
    '/packages/boxes/package.json': '{ "types": "box.d.ts" }',
    '/packages/boxes/box.d.ts': 'export interface Box { width: number; height: number }',
  };

  function compile(fs) {
    fs.mkdirSync('/app/node_modules');
    fs.symlinkSync('../../packages/boxes', '/app/node_modules/boxes');
    const host = typeScriptHost(fs);
    const { fileNames, options, errors } = ts.getParsedCommandLineOfConfigFile('/app/tsconfig.json', {}, host);
    const program = ts.createProgram(fileNames, options, host);
    const diagnostics = [...errors, ...ts.getPreEmitDiagnostics(program), ...program.emit().diagnostics];
    return diagnostics.map(({ file, code }) => `${file?.fileName}: TS${code}`);
  }

  it('builds a project into a program that runs', () =>
    withNodeFs(project, { synchronous: true }, async (fs) => {
      expect(compile(fs)).toEqual([]);
      const emitted = fs.globSync('**/*.*', { cwd: '/app/out' }).sort();
      expect(emitted).toEqual(['alone', 'main', 'shapes/area'].flatMap((name) => [`${name}.d.ts`, `${name}.js`]));
      expect(fs.readFileSync('/app/out/main.d.ts', 'utf8')).toBe('export declare const result: number;\n');

      const cwd = tempDir();
      for (const path of emitted) {
        mkdirSync(dirname(join(cwd, path)), { recursive: true });
        writeFileSync(join(cwd, path), fs.readFileSync(`/app/out/${path}`));
      }
      const script = "require('./alone').greeting + require('./main').result";
      expect(await run(process.execPath, ['--print', script], { cwd })).toBe('grüß42\n');
    }));

  it('finds the errors that a change in a linked package causes', () => {
    const changed = { ...project, '/packages/boxes/box.d.ts': 'export interface Box { width: number }' };
    return withNodeFs(changed, { synchronous: true }, (fs) => {
      expect(compile(fs)).toEqual(['/app/src/main.ts: TS2353', '/app/src/shapes/area.ts: TS2339']);
    });
  });
});

describeWith(client('webpack'))('webpack', () => {
  const project = {
    '/app/src/index.js': `
      import { double } from 'double';
      import settings from './settings.json';
      import note from './note.txt';
      const pages = require.context('./pages', true, /\\.js$/);
      export const result = [double(settings.half), note, ...pages.keys().map((key) => pages(key).default)];`,
    '/app/src/settings.json': '{ "half": 21 }',
    '/app/src/note.txt': 'grüß',
    '/app/src/pages/a.js': 'export default "a";',
    '/app/src/pages/deep/b.js': 'export default "b";',
    '/packages/double/package.json': '{ "exports": "./lib/double.js" }',
    '/packages/double/lib/double.js': 'export const double = (n) => 2 * n;',
    '/app/dist/stale/old.js': '',
  };

  async function build(fs) {
    const { default: webpack } = await importClient('webpack');
    const compiler = webpack({
      mode: 'development',
      devtool: 'source-map',
      context: '/app',
      module: { rules: [{ test: /\.txt$/, type: 'asset/source' }] },
      output: { path: '/app/dist', clean: true, library: 'app' },
    });
    compiler.inputFileSystem = compiler.outputFileSystem = fs;
    const { errors, warnings } = (await promisify(compiler.run).call(compiler)).toJson();
    await promisify(compiler.close).call(compiler);
    const result = runInNewContext(`${await fs.promises.readFile('/app/dist/main.js')}\n() => app.result`);
    return { problems: [...errors, ...warnings].map(({ message }) => message), result: [...result()] };
  }

  it.each([false, true])('reads a project and writes its bundle, with synchronous: %s', (synchronous) =>
    withNodeFs(project, { synchronous }, async (fs, volume) => {
      await volume.mkdir('/app/node_modules');
      await volume.symlink('../../packages/double', '/app/node_modules/double');
      expect(await build(fs)).toEqual({ problems: [], result: [42, 'grüß', 'a', 'b'] });
      expect((await volume.readdir('/app/dist')).sort()).toEqual(['main.js', 'main.js.map']);
      expect(await volume.readFile('/app/dist/main.js.map', 'utf8')).toContain('packages/double/lib/double.js');

      await volume.writeFile('/app/src/settings.json', '{ "half": 4 }');
      expect(await build(fs)).toEqual({ problems: [], result: [8, 'grüß', 'a', 'b'] });
    }),
  );
});
