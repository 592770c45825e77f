// C++ includes point one way. Usage: node scripts/check-includes.js [FOLDER]
import { readdirSync, readFileSync } from 'node:fs';
import { join, normalize } from 'node:path';
import { fileURLToPath } from 'node:url';

/** What each part may include besides itself. docs/architecture.md says what they hold. */
const ALLOWED = {
  'lib/addon': ['Node-API', 'cpu', 'lib/core'],
  cpu: ['lib/core'],
  cuda: ['lib/core'],
  'lib/core': [],
};

const root = process.argv[2] ?? fileURLToPath(new URL('..', import.meta.url));
const partOf = (path) => Object.keys(ALLOWED).find((part) => normalize(path).startsWith(`${part}/`));
const isNodeApi = (path) => /^(napi|node_api|js_native_api)/.test(path);

function faultsOf(name) {
  const own = partOf(name);
  if (!own) return [`${name} has no place in scripts/check-includes.js.`];
  const includes = readFileSync(join(root, name), 'utf8').matchAll(/^\s*#\s*include\s*(["<])([^">]+)/gm);
  return [...includes].flatMap(([, bracket, target]) => {
    const part = isNodeApi(target) ? 'Node-API' : partOf(target);
    if (!part) return bracket === '<' ? [] : [`${name} must name ${target} by its path from the root.`];
    return part === own || ALLOWED[own].includes(part)
      ? []
      : [`${name} may not include ${target}: ${part} is not below ${own}.`];
  });
}

const faults = readdirSync(root)
  .filter((folder) => ['lib', 'cpu', 'cuda'].includes(folder))
  .flatMap((folder) => readdirSync(join(root, folder), { recursive: true }).map((name) => join(folder, name)))
  .filter((name) => /\.(h|cc|cu|cuh)$/.test(name))
  .flatMap(faultsOf);
for (const fault of faults) console.error(fault);
process.exitCode = faults.length > 0 ? 1 : 0;
