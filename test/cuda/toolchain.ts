// Builds the addon with CUDA, the interpreter, and programs that test the interpreter.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { buildCuda } from '../../scripts/build-cuda.js';
import { cudaToolchain } from '../../scripts/cuda-toolchain.js';
import { ADDONS, BUILT } from './places.js';

const ROOT = join(import.meta.dirname, '../..');
const RUNTIME = 'libcudart.so.12';

function run(command: string, ...args: string[]) {
  return promisify(execFile)(command, args, { cwd: ROOT });
}

function filesIn(folder: string, extension = '') {
  const names = readdirSync(join(import.meta.dirname, folder)).filter((name) => name.endsWith(extension));
  return names.map((name) => join(import.meta.dirname, folder, name));
}

function isStale(target: string, sources: string[]) {
  const built = statSync(target, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  return sources.some((source) => statSync(source).mtimeMs > built);
}

/** Programs are linked against NVIDIA's runtime. The interpreter takes its place only when they start. */
function programCommands({ programs, cutlass }) {
  // Without compression, the interpreter can read the PTX as text.
  const flags = '-std=c++20 --expt-relaxed-constexpr --fmad=false --no-compress -cudart=shared'.split(' ');
  return filesIn('programs', '.cu').flatMap((source) => {
    const program = join(BUILT, basename(source, '.cu'));
    const ptx = source.includes('floats') ? 'compute_89' : 'compute_80';
    const target = `-gencode=arch=${ptx},code=${ptx}`;
    const command = [join(programs, 'nvcc'), ...flags, target, `-I${cutlass}`, source, '-o', program];
    return isStale(program, [source, ...filesIn('programs', '.h')]) ? [command] : [];
  });
}

function interpreterCommands({ toolkit }) {
  const [library, whole, versions] = [RUNTIME, 'interpreter.cc', 'versions.map'].map((name) =>
    join(BUILT, name),
  );
  if (!isStale(library, filesIn('interpreter'))) return [];
  writeFileSync(
    whole,
    filesIn('interpreter', '.cc')
      .map((source) => `#include "${source}"\n`)
      .join(''),
  );
  writeFileSync(versions, `${RUNTIME} { global: cuda*; __cuda*; local: *; };\n`);
  const flags =
    '-std=c++20 -O2 -fvect-cost-model=cheap -march=native -ffp-contract=off -frounding-math -fPIC -fno-semantic-interposition -shared';
  const paths = ['-I.', `-I${toolkit}/include`, `-Wl,--version-script=${versions}`];
  return [['g++', ...flags.split(' '), ...paths, whole, '-o', library]];
}

export async function setup() {
  if (process.platform !== 'linux') throw new Error("The CUDA tests need Linux, as NVIDIA's compiler does.");
  const folder = join(BUILT, 'cmake');
  mkdirSync(folder, { recursive: true });
  cpSync(buildCuda(folder, 'SHARED_RUNTIME_TOO=ON'), join(ADDONS.released, 'build/Release/lowbit.node'));
  cpSync(join(folder, 'Shared/lowbit.node'), join(ADDONS.interpreted, 'build/Release/lowbit.node'));

  const toolchain = cudaToolchain();
  const commands = [...interpreterCommands(toolchain), ...programCommands(toolchain)];
  const work = async () => {
    for (let next = commands.shift(); next; next = commands.shift()) await run(next[0], ...next.slice(1));
  };
  await Promise.all(Array.from({ length: availableParallelism() }, work));
}
