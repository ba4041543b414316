// Checks the committed API report of each entry point against dist/, or rewrites them with --update.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CompilerState, Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import ts from 'typescript';

const root = fileURLToPath(new URL('..', import.meta.url));
const update = process.argv.includes('--update');
const packagePath = join(root, 'package.json');
const configPath = join(root, 'api-extractor.json');
const reportFolder = join(root, 'docs/api-report');
const reportTempFolder = mkdtempSync(join(tmpdir(), 'api-report-'));
process.on('exit', () => rmSync(reportTempFolder, { recursive: true }));

function fail(message) {
  console.error(message);
  process.exitCode = 1;
}

function listEntryPoints() {
  const { name, exports } = JSON.parse(readFileSync(packagePath, 'utf8'));
  return Object.entries(exports)
    .map(([subpath, target]) => [subpath, target.default ?? target])
    .filter(([, file]) => file.endsWith('.js'))
    .map(([subpath, file]) => ({
      report: `${name}${subpath.slice(1).replaceAll('/', '-')}.api.md`,
      types: join(root, file.replace(/\.js$/, '.d.ts')),
      isMain: subpath === '.',
    }));
}

function configure({ report, types }) {
  const configObject = ExtractorConfig.loadFile(configPath);
  Object.assign(configObject, { projectFolder: root, mainEntryPointFilePath: types });
  Object.assign(configObject.apiReport, { reportFileName: report, reportFolder, reportTempFolder });
  return ExtractorConfig.prepare({ configObject, configObjectFullPath: configPath, packageJsonFullPath: packagePath });
}

function exportedNames(types) {
  const program = ts.createProgram([types], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
  const checker = program.getTypeChecker();
  const module = checker.getSymbolAtLocation(program.getSourceFile(types));
  return checker.getExportsOfModule(module).map((symbol) => symbol.name);
}

/** Whether a message only misses a name in this entry point that users can import from the main one. */
function isAboutMainExport({ messageId, text }, mainNames) {
  if (messageId !== 'ae-forgotten-export' && messageId !== 'ae-unresolved-link') return false;
  return mainNames.includes(/(?:The symbol|have an export) "(\w+?)(?:_\d+)?"/.exec(text)?.[1]);
}

const entries = listEntryPoints();
const unbuilt = entries.filter(({ types }) => !existsSync(types));
if (unbuilt.length > 0) {
  fail(`package.json exports what the build did not make: ${unbuilt.map(({ types }) => types).join(', ')}`);
  process.exit();
}

mkdirSync(reportFolder, { recursive: true });
const mainNames = exportedNames(entries.find(({ isMain }) => isMain).types);
const additionalEntryPoints = entries.map(({ types }) => types);
const compilerState = CompilerState.create(configure(entries[0]), { additionalEntryPoints });

for (const entry of entries) {
  const { errorCount, apiReportChanged } = Extractor.invoke(configure(entry), {
    compilerState,
    localBuild: update,
    messageCallback(message) {
      const excused = !entry.isMain && isAboutMainExport(message, mainNames);
      if (excused || message.category === 'console') message.logLevel = 'none';
    },
  });
  if (errorCount > 0) fail(`${entry.report}: ${errorCount} error(s) in the API`);
  if (apiReportChanged && update) console.log(`${entry.report} was rewritten`);
  else if (apiReportChanged) fail(`${entry.report} is out of date: run "npm run api:update" and review the change`);
}

for (const stale of readdirSync(reportFolder).filter((file) => !entries.some(({ report }) => report === file))) {
  if (update) rmSync(join(reportFolder, stale));
  else fail(`${stale} belongs to no entry point: run "npm run api:update"`);
}
