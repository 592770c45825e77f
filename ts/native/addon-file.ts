// Finds the addon's file and opens it, or says why that failed and what to do.
import { closeSync, existsSync, fstatSync, openSync, readSync } from 'node:fs';
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { LowbitError, messageOf } from '../common/errors.js';
import { VERSION } from '../common/version.js';

type Entries = Record<string, (...args: unknown[]) => unknown>;

const require = createRequire(import.meta.url);

/** The path of CMake's addon, which only a clone can have. LOWBIT_PREBUILD sends node-gyp-build to another. */
function cudaBuild(root: string): string | undefined {
  if (process.env.LOWBIT_PREBUILD || !existsSync(join(root, 'out'))) return undefined;
  // By default, node-gyp's build/ would come first.
  const places = [['module_root', 'out', 'Release', 'bindings']];
  try {
    return require('bindings')({ bindings: 'lowbit', module_root: root, try: places, path: true });
  } catch (error) {
    // A build that failed leaves the folder without an addon.
    if ((error as { tries?: string[] }).tries) return undefined;
    throw error;
  }
}

/** The addon of the package lowbit-cuda, if that is installed. It must have been built with this version. */
function cudaPackage(): string | undefined {
  if (process.env.LOWBIT_PREBUILD) return undefined;
  const folder = require.resolve
    .paths('lowbit-cuda')
    ?.map((modules) => join(modules, 'lowbit-cuda'))
    .find(existsSync);
  if (!folder) return undefined;
  const { version } = require(join(folder, 'package.json'));
  if (version === VERSION) return join(folder, 'lowbit.node');
  throw new Error(
    `lowbit-cuda ${version} does not fit lowbit ${VERSION}. Install the same version of both, or remove it.`,
  );
}

/** Linux maps a library without checking its length, and kills the process that reads past its end. */
function isCutShort(path: string): boolean {
  const file = openSync(path, 'r');
  try {
    const header = Buffer.alloc(64);
    readSync(file, header);
    if (header.toString('latin1', 0, 6) !== '\x7fELF\x02\x01') return false;
    // The table of sections comes last.
    const end = Number(header.readBigUInt64LE(40)) + header.readUInt16LE(58) * header.readUInt16LE(60);
    return fstatSync(file).size < end;
  } finally {
    closeSync(file);
  }
}

function open(path: string): Entries {
  if (isCutShort(path)) throw new Error(`${path} is cut short.`);
  if (basename(dirname(path)) === 'Release' || basename(dirname(path)) === 'Debug') return require(path);
  // This system may lack a function that a prebuild calls. Bound lazily, that would end the process in mid-job.
  const module = { exports: {} };
  process.dlopen(module, path, constants.dlopen.RTLD_NOW);
  return module.exports;
}

function diagnosis(reason: string): string {
  if (/version .(GLIBC|CXXABI|GCC)/.test(reason))
    return 'It was built for newer system libraries than these. ';
  if (/ld-linux|libc\.so\b/.test(reason))
    return 'It may be for another C library: LIBC=musl or LIBC=glibc chooses the prebuild. ';
  return '';
}

/** An addon with CUDA comes first, and a build from source before a prebuild. */
export function addonPath(): string {
  const root = fileURLToPath(new URL('../..', import.meta.url));
  return cudaBuild(root) ?? cudaPackage() ?? require('node-gyp-build').resolve(root);
}

export function openAddon(): Entries {
  try {
    return open(addonPath());
  } catch (cause) {
    const reason = messageOf(cause).split('\n')[0]!;
    throw new LowbitError(
      'ADDON_UNAVAILABLE',
      `lowbit's native addon for ${process.platform}-${process.arch} could not be loaded: ${reason}\n` +
        `${diagnosis(reason)}To compile it here, install a C++20 compiler, make and Python 3, and run ` +
        '"npm rebuild lowbit". With npm 12 or later, run "npm approve-scripts lowbit" first.',
      { cause },
    );
  }
}
