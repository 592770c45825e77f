// Decides what goes into prebuilds/, under the names that node-gyp-build looks for.
import { execFileSync } from 'node:child_process';
import { cpSync, rmSync } from 'node:fs';
import { buildEnv } from './build-env.js';
import { buildPortable, PORTABLE_TARGETS } from './build-portable.js';
import { hasMicromamba } from './conda-env.js';

const HOST = `prebuilds/${process.platform}-${process.arch}`;

/** An addon left by an earlier pack would be shipped with older code, or chosen over the new one. */
function clear() {
  for (const folder of [HOST, ...PORTABLE_TARGETS.map(({ arch }) => `prebuilds/linux-${arch}`)])
    rmSync(folder, { recursive: true, force: true });
}

/** For an addon that was linked against this system's libraries. CUDA's runtime needs glibc. */
export function prebuildFrom(addon, withCuda) {
  clear();
  cpSync(addon, `${HOST}/${withCuda ? 'lowbit.cuda.glibc.node' : 'lowbit.node'}`);
}

/** LOWBIT_PREBUILDS names some, such as `x64-glibc,x64-musl`, since each takes minutes to compile. */
export function wantedTargets() {
  const names = process.env.LOWBIT_PREBUILDS?.split(',');
  if (!names) return PORTABLE_TARGETS;
  const wanted = PORTABLE_TARGETS.filter(({ arch, libc }) => names.includes(`${arch}-${libc}`));
  if (wanted.length !== names.length)
    throw new Error('Expected LOWBIT_PREBUILDS to list some of x64-glibc, arm64-glibc and x64-musl.');
  if (process.env.npm_command === 'publish')
    throw new Error('A release has every prebuild. Unset LOWBIT_PREBUILDS.');
  return wanted;
}

export function prebuildForRelease() {
  clear();
  if (HOST === 'prebuilds/linux-x64' && hasMicromamba()) {
    for (const { arch, libc } of wantedTargets()) {
      const addon = `${buildPortable({ arch, libc })}/build/Release/lowbit.node`;
      cpSync(addon, `prebuilds/linux-${arch}/lowbit.${libc}.node`);
    }
    return;
  }
  const lack = 'The prebuilds for other systems are made on x86-64 Linux, with micromamba on the PATH.';
  if (process.env.npm_command === 'publish') throw new Error(lack);
  console.error(`Warning: this package's addon is built for this system alone. ${lack}`);
  execFileSync('prebuildify', ['--napi', '--strip', '--target', process.versions.node], {
    env: buildEnv,
    stdio: ['ignore', 2, 2],
  });
}
