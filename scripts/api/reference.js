import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Application } from 'typedoc';

const INTRODUCTION = `# API reference

\`npm run api\` generates this page from the source. The classes are exported as types alone, except \`RdmaError\`:
functions make their instances. A member that a class or interface inherits is listed with its parent.
`;

const OPTIONS = {
  plugin: ['typedoc-plugin-markdown'],
  router: 'module',
  readme: 'none',
  logLevel: 'Warn',
  skipErrorChecking: true,
  disableSources: true,
  excludeInternal: true,
  excludeExternals: true,
  sort: ['source-order'],
  groupOrder: ['Functions', 'Classes', 'Interfaces', 'Type Aliases', 'Constructors', 'Properties', 'Accessors', '*'],
  hidePageHeader: true,
  hideBreadcrumbs: true,
  hidePageTitle: true,
  useCodeBlocks: true,
  expandParameters: true,
  expandObjects: true,
  interfacePropertiesFormat: 'table',
  classPropertiesFormat: 'table',
  tableColumnSettings: { hideInherited: true, hideOverrides: true, hideDefaults: true },
};

/** What a signature already shows. */
const REPEATED = /^#+ (Parameters|Type Parameters|Returns|Overrides|Implementation of|Extended by|Type Declaration)$/;
/** Headings that say nothing in a page this short. */
const GROUPING =
  /^#+ (Functions|Classes|Interfaces|Type Aliases|Constructors?|Properties|Accessors|Methods|\w+ Signature)$/;

function dropInheritedMembers(project) {
  for (const owner of Object.values(project.reflections)) {
    for (const group of owner.groups ?? []) group.children = group.children.filter((member) => !member.inheritedFrom);
    owner.groups &&= owner.groups.filter(({ children }) => children.length > 0);
  }
}

/** TypeDoc gives an interface with no comment that of its parent, which describes the parent alone. */
function dropInheritedComments(project) {
  const textOf = (reflection) => reflection?.comment?.summary.map(({ text }) => text).join('');
  const heirs = Object.values(project.reflections).filter((heir) =>
    heir.extendedTypes?.some(({ reflection }) => textOf(reflection) === textOf(heir)),
  );
  for (const heir of heirs) heir.comment = undefined;
}

/** Keeps each export's heading, signatures, comments and properties. */
function dropScaffolding(page) {
  let text = '';
  let skipping = false;
  for (const section of page.split(/^(?=#+ )/m)) {
    const [heading] = section.split('\n', 1);
    const body = section.slice(heading.length);
    const isExport = heading.startsWith('### ');
    const parents = /^#+ (Extends|Implements)$/.exec(heading);
    // Markdown's headings end at six levels, so depth cannot tell where a repeated part ends.
    if (REPEATED.test(heading)) skipping = true;
    else if (isExport || parents || GROUPING.test(heading) || body.startsWith('\n\n```ts')) skipping = false;
    if (skipping) continue;
    if (parents) text += `${parents[1]} ${body.trim().slice(2).replaceAll('\n- ', ' and ')}.\n\n`;
    else text += isExport ? section : body;
  }
  return text;
}

/** Links go, since the pages become one, and overloads that share a comment share a block. */
function condense(page) {
  return dropScaffolding(page.replace(/<a id="[^"]*"><\/a> ?|^\*\*\*$/gm, ''))
    .replace(/\[(`[^`]+`)\]\([^)]*\)/g, '$1')
    .replace(/\]\(index\.md#/g, '](#')
    .replaceAll('ArrayBufferView<ArrayBufferLike>', 'ArrayBufferView')
    .replace(/^\[(dispose|asyncDispose)\]/gm, '[Symbol.$1]')
    .replace(/ +$/gm, '')
    .replace(/\n{3,}/g, '\n\n')
    .replace(/```\n\n((?:.+\n)+)\n```ts\n([^`]+)```\n\n\1/g, '$2```\n\n$1');
}

export async function writeReference(entryPoints, scratch) {
  const out = join(scratch, 'reference');
  const modules = entryPoints.map(({ declarations }) => declarations.replace(/^\.\/dist\/|\.d\.ts$/g, ''));
  const app = await Application.bootstrapWithPlugins({
    ...OPTIONS,
    out,
    entryPoints: modules.map((name) => `lib/${name}.ts`),
  });
  const project = await app.convert();
  dropInheritedMembers(project);
  dropInheritedComments(project);
  await app.generateOutputs(project);
  if (app.logger.hasErrors()) throw new Error('TypeDoc failed.');
  const parts = entryPoints.map(({ specifier }, index) => {
    const page = readFileSync(join(out, `${modules[index].replace('/index', '')}.md`), 'utf8');
    return `## ${specifier}\n\n${condense(page)}`;
  });
  return `${[INTRODUCTION, ...parts]
    .join('\n')
    .replace(/\n{3,}/g, '\n\n')
    .trim()}\n`;
}
