// Installs what is missing and builds what is stale. It needs nothing but Node to start.
//
//   node scripts/build.js              dependencies, the addon in build/, and dist/
//   node scripts/build.js --cuda       the same, and the addon with CUDA in out/
//   node scripts/build.js --prebuild   dependencies, the addons in prebuilds/, and dist/
//
// Once out/ exists, its addon is the one that is kept up to date, loaded and packed.
import { execFileSync } from 'node:child_process';
import { existsSync, rmSync, statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildCuda } from './build-cuda.js';
import { buildEnv } from './build-env.js';
import { writeCommonJsEntry } from './commonjs-entry.js';
import { writeNativeConstants } from './native-constants.js';
import { prebuildForRelease, prebuildFrom } from './prebuilds.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

// Output goes to standard error, so that `npm pack --json` and the like stay readable.
function run(command, ...args) {
  execFileSync(command, args, { env: buildEnv, stdio: ['ignore', 2, 2] });
}

function isStale(target, source) {
  return !existsSync(target) || (existsSync(source) && statSync(target).mtimeMs < statSync(source).mtimeMs);
}

try {
  // npm writes its record of node_modules after it has run this script as `prepare`.
  const installing = process.env.npm_lifecycle_event === 'prepare' && existsSync('node_modules/typescript');
  if (!installing && isStale('node_modules/.package-lock.json', 'package-lock.json')) {
    run('npm', 'ci', '--include=dev', '--ignore-scripts', '--no-dry-run');
  }
  const withCuda = process.argv.includes('--cuda') || existsSync('out/Release/lowbit.node');
  const prebuilding = process.argv.includes('--prebuild');
  if (prebuilding && !withCuda) {
    prebuildForRelease();
  } else if (prebuilding || !['pack', 'publish'].includes(process.env.npm_command)) {
    if (isStale('build/Makefile', 'binding.gyp')) run('node-gyp', 'configure', '--loglevel=error');
    run('node-gyp', 'build', '--loglevel=error');
    const addon = withCuda ? buildCuda('out') : 'build/Release/lowbit.node';
    // An install from git packs this folder next, and then need not compile again.
    if (installing || prebuilding) prebuildFrom(addon, withCuda);
  }
  writeNativeConstants();
  rmSync('dist', { recursive: true, force: true });
  run('tsc');
  for (const folder of ['dist', 'dist/serve']) writeCommonJsEntry(folder);
} catch (error) {
  console.error(`The build failed: ${error.message}\nIt needs a C++20 compiler, make and Python 3.`);
  process.exitCode = 1;
}
