// Packs the addon with CUDA as lowbit-cuda, which lowbit loads if it is installed beside it. It is apart for its size,
// and because it holds NVIDIA's runtime, which is not under lowbit's licence.
//
// Usage: node scripts/pack-cuda.js [ADDON] [FOLDER]. Prints the tarball's path.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildCuda } from './build-cuda.js';
import { cudaToolchain } from './cuda-toolchain.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const [addon = buildCuda(join(ROOT, '.cache/cuda-package')), destination = '.'] = process.argv.slice(2);
const { version, engines } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const folder = mkdtempSync(join(tmpdir(), 'lowbit-cuda-'));
try {
  const manifest = {
    name: 'lowbit-cuda',
    version,
    description: "lowbit's addon with CUDA kernels",
    license: 'SEE LICENSE IN LICENSE',
    engines,
    os: ['linux'],
    cpu: ['x64'],
    libc: ['glibc'],
  };
  writeFileSync(join(folder, 'package.json'), JSON.stringify(manifest, null, 2));
  const licences = [
    readFileSync(join(ROOT, 'LICENSE'), 'utf8'),
    "lowbit.node also holds NVIDIA's CUDA runtime, under these terms:",
    readFileSync(cudaToolchain().licence, 'utf8'),
  ];
  writeFileSync(join(folder, 'LICENSE'), licences.join('\n\n'));
  cpSync(addon, join(folder, 'lowbit.node'));
  const packing = ['pack', '--silent', '--pack-destination', resolve(destination)];
  console.log(resolve(destination, execFileSync('npm', packing, { cwd: folder, encoding: 'utf8' }).trim()));
} finally {
  rmSync(folder, { recursive: true, force: true });
}
