// Compiles binding.gyp for other Linux systems than this one, in folders under .cache/.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildEnv } from './build-env.js';
import { glibcToolchain, muslToolchain } from './portable-toolchains.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

export const PORTABLE_TARGETS = [
  { arch: 'x64', libc: 'glibc' },
  { arch: 'arm64', libc: 'glibc' },
  { arch: 'x64', libc: 'musl' },
];

// With nothing else exported, Node's C++ library and the addon's cannot stand in for each other.
const EXPORTS = '{ global: napi_register_module_v1; node_api_module_get_api_version_v1; local: *; };\n';

const quoted = (words) => words.map((word) => `'${word}'`).join(' ');
const holds = (path, content) => existsSync(path) && readFileSync(path, 'utf8') === content;

/** Copies only what differs, so that make compiles no more after a fresh checkout than after an edit. */
function copySources(folder) {
  for (const part of ['lib', 'cpu']) {
    for (const name of readdirSync(join(ROOT, part), { recursive: true })) {
      if (!/\.(h|cc)$/.test(name)) continue;
      const [source, copy] = [ROOT, folder].map((root) => join(root, part, name));
      if (!holds(copy, readFileSync(source, 'utf8'))) cpSync(source, copy);
    }
  }
}

/** Returns a folder with the addon in build/Release. */
export function buildPortable({ arch, libc }) {
  const tools = libc === 'musl' ? muslToolchain() : glibcToolchain(arch);
  const folder = join(ROOT, '.cache/prebuilds', `${arch}-${libc}`);
  // Every flag is set, because this shell's could tie the addon to this machine.
  const settings = {
    CXX: quoted(tools.compiler),
    LINK: quoted(tools.compiler),
    AR: quoted(tools.archiver),
    CPPFLAGS: '',
    CXXFLAGS: quoted(tools.compileFlags),
    LDFLAGS: quoted([...tools.linkFlags, '-Wl,--version-script=../exports.map']),
    ...tools.env,
  };
  const gyp = (...args) =>
    execFileSync('node-gyp', [...args, '--loglevel=error'], {
      cwd: folder,
      env: { ...buildEnv, ...settings },
      stdio: ['ignore', 2, 2],
    });

  const api = join(ROOT, 'node_modules/node-addon-api');
  const inputs = [join(ROOT, 'binding.gyp'), join(api, 'package.json')].map((path) =>
    readFileSync(path, 'utf8'),
  );
  const [stamp, wanted] = [join(folder, 'configured.txt'), JSON.stringify([settings, EXPORTS, ...inputs])];
  if (!holds(stamp, wanted)) {
    mkdirSync(folder, { recursive: true });
    cpSync(join(ROOT, 'binding.gyp'), join(folder, 'binding.gyp'));
    cpSync(api, join(folder, 'node_modules/node-addon-api'), { recursive: true });
    writeFileSync(join(folder, 'exports.map'), EXPORTS);
    writeFileSync(stamp, wanted);
  }
  copySources(folder);
  // The makefile names the checkout that wrote it, and another may share this folder.
  gyp('configure', `--arch=${arch}`);
  gyp('build');
  return folder;
}
