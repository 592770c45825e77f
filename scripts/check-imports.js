// Imports point one way. Usage: node scripts/check-imports.js [FOLDER]
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Each may import itself and those after it, also for types alone. docs/architecture.md says what they hold. */
const ORDER =
  `index cli serve workers compare export train eval pipeline calibration solve recipes inference transforms models runtime
  formats quantizers codecs io native common`.split(/\s+/);

const root = process.argv[2] ?? fileURLToPath(new URL('../ts', import.meta.url));
const partOf = (path) =>
  relative(root, path)
    .split(sep)[0]
    .replace(/\.[jt]s$/, '');

const faults = [];
for (const name of readdirSync(root, { recursive: true }).filter((file) => file.endsWith('.ts'))) {
  const path = join(root, name);
  const rank = ORDER.indexOf(partOf(path));
  if (rank < 0) faults.push(`${name} has no place in the order of scripts/check-imports.js.`);
  for (const [, target] of readFileSync(path, 'utf8').matchAll(
    /\b(?:from|import)\s*\(?'(\.[^']*|lowbit)'/g,
  )) {
    const part = target === 'lowbit' ? 'index' : partOf(join(dirname(path), target));
    if (ORDER.indexOf(part) < rank)
      faults.push(`${name} may not import ${target}: ${part} is not below ${partOf(path)}.`);
  }
}
for (const fault of faults) console.error(fault);
process.exitCode = faults.length > 0 ? 1 : 0;
