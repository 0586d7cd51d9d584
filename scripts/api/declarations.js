import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import ts from 'typescript';

/** API Extractor takes one entry point, so each of ours becomes a namespace of one, and a shared type shows once. */
function writeCombinedEntry(entryPoints, scratch) {
  cpSync('dist', join(scratch, 'dist'), { recursive: true, filter: (path) => !path.endsWith('.js') });
  cpSync('package.json', join(scratch, 'package.json'));
  symlinkSync(resolve('node_modules'), join(scratch, 'node_modules'));
  const lines = entryPoints.map(({ specifier, declarations }) => {
    const namespace = specifier.includes('/') ? basename(specifier) : 'main';
    return `export * as ${namespace} from '${declarations.replace(/\.d\.ts$/, '.js')}';\n`;
  });
  const entry = join(scratch, 'entry.d.ts');
  writeFileSync(entry, lines.join(''));
  return entry;
}

/** Fails if a public signature needs a type that no entry point exports. */
export function recordDeclarations(entryPoints, scratch) {
  const entry = writeCombinedEntry(entryPoints, scratch);
  const { lib, module, target, types } = ts.readConfigFile('tsconfig.json', ts.sys.readFile).config.compilerOptions;
  const silent = { logLevel: 'none', addToApiReportFile: false };
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: join(scratch, 'package.json'),
    configObject: {
      projectFolder: scratch,
      mainEntryPointFilePath: entry,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions: { lib, module, target, types, strict: true }, files: [entry] } },
      apiReport: { enabled: true, reportFileName: 'record', reportFolder: scratch, reportTempFolder: scratch },
      messages: {
        compilerMessageReporting: { default: { logLevel: 'error' } },
        extractorMessageReporting: { default: silent, 'ae-forgotten-export': { ...silent, logLevel: 'error' } },
      },
    },
  });
  const messageCallback = (message) => {
    message.handled = message.category === 'console';
  };
  if (!Extractor.invoke(config, { localBuild: true, messageCallback }).succeeded) {
    throw new Error('The declarations are incomplete: export each type above, or mark its user @internal.');
  }
  // A doc comment is no part of the surface.
  return readFileSync(join(scratch, 'record.api.md'), 'utf8')
    .replace(/^ *\/\/ (@public|\(undocumented\)|\(No @packageDocumentation).*\n/gm, '')
    .replace(/\n{3,}/g, '\n\n');
}
