// Gathers a built package's public declarations into one file, without the internal ones that lie beside them.
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

interface Place {
  file: string;
  name: string;
}

const DECLARATION = /^(?:export )?(?:declare )?(interface|type|const|function|class) (\w+)/;
const LINK = /^(?:import|export) (?:type )?\{(.*)\} from '(\..*)\.js';/;
const INLINE_IMPORT = /import\("(\..*?)\.js"\)\.(\w+)/g;

/** `tsc` starts each top-level statement in the first column, and keeps an import on one line. */
function parse(file: string) {
  const text = readFileSync(file, 'utf8')
    .replace(/^ *\/\*\*[^]*?\*\/\n/gm, '')
    .replaceAll('    #private;\n', '');
  const own = new Map<string, { kind: string; text: string }>();
  const links = new Map<string, Place>();
  for (const statement of text.split(/^(?=[a-z])/m)) {
    const [, kind, declared] = DECLARATION.exec(statement) ?? [];
    if (kind) {
      const overloads = own.get(declared)?.text ?? '';
      own.set(declared, { kind, text: overloads + statement.replace(/^export /, '') });
    }
    const [, list, from] = LINK.exec(statement) ?? [];
    for (const [, name, alias = name] of list?.matchAll(/(?:type )?(\w+)(?: as (\w+))?/g) ?? [])
      links.set(alias, { file: join(dirname(file), `${from}.d.ts`), name });
  }
  return { own, links };
}

export function publicDeclarations(entry: string) {
  const taken = new Map<string, { file: string; kind: string; text: string }>();
  const take = ({ file, name }: Place) => {
    const { own, links } = parse(file);
    const link = links.get(name);
    if (link && link.name !== name) throw new Error(`${file} renames ${link.name}.`);
    if (link) return take(link);
    const declaration = own.get(name);
    if (!declaration || taken.get(name)?.file === file) return;
    if (taken.has(name)) throw new Error(`Two public declarations are named ${name}.`);
    taken.set(name, { file, ...declaration, text: declaration.text.replace(INLINE_IMPORT, '$2') });
    for (const [, from, used] of declaration.text.matchAll(INLINE_IMPORT))
      take({ file: join(dirname(file), `${from}.d.ts`), name: used });
    // A word before a colon names a member or a parameter, and not a type.
    for (const used of new Set(declaration.text.replace(/'.*?'|".*?"/g, '').match(/\b\w+\b(?!\??:)/g)))
      take({ file, name: used });
  };
  const names = [...parse(entry).links.keys()].toSorted();
  for (const name of names) take({ file: entry, name });
  const isType = (name: string) => ['interface', 'type'].includes(taken.get(name)!.kind);
  const statements = [...taken].map(([name, { text }]) =>
    names.includes(name) ? text.replace(/^(?=[a-z])/gm, 'export ') : text,
  );
  return {
    text: `${statements.join('')}export {};\n`,
    values: names.filter((name) => !isType(name)),
    types: names.filter(isType),
  };
}
