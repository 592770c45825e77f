// The self-check and the package, as a new process meets them.
import { execFileSync, spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { readTrace } from '../../bench/cuda-trace.js';
import { INTERPRETED } from '../support/engines.js';
import { tempFolder } from '../support/temp.js';
import { ADDONS } from './places.js';

const ROOT = join(import.meta.dirname, '../..');

function doctor(env: object, ...args: string[]) {
  const command = [join(ROOT, 'dist/cli/main.js'), 'doctor', '--json', ...args];
  const { stdout, stderr } = spawnSync(process.execPath, command, {
    env: { ...process.env, ...env },
    encoding: 'utf8',
  });
  return { ...(stdout && JSON.parse(stdout)), stderr };
}

function kernelsOf(env: object) {
  const PTX_TRACE = join(tempFolder(), 'trace');
  expect(doctor({ ...env, PTX_TRACE }).device).toBe('cuda');
  return [...new Set(readTrace(PTX_TRACE).kernels.map(({ name }) => name))];
}

describe.runIf(INTERPRETED)('the self-check', () => {
  it('runs once for a GPU, and again if its record is damaged', () => {
    const LOWBIT_CACHE = tempFolder();
    expect(kernelsOf({ LOWBIT_CACHE }).length).toBeGreaterThan(40);
    expect(kernelsOf({ LOWBIT_CACHE })).toEqual([expect.stringContaining('trialKernel')]);
    writeFileSync(join(LOWBIT_CACHE, readdirSync(LOWBIT_CACHE)[0]), '{"passed":');
    expect(kernelsOf({ LOWBIT_CACHE }).length).toBeGreaterThan(40);
  });

  it.each([
    ['80', true, false],
    ['89', true, true],
    ['90', false, true],
  ])('of sm_%s meets INT4 (%s) and FP8 (%s) as the hardware has them', (PTX_ARCHITECTURE, int4, fp8) => {
    const names = kernelsOf({ LOWBIT_CACHE: tempFolder(), PTX_ARCHITECTURE }).join();
    expect([names.includes('Nibbles'), /Levels\w+Codes\w+EncodingE2/.test(names)]).toEqual([int4, fp8]);
  });

  it('keeps `auto` off a GPU whose products are wrong, and says which', () => {
    const env = { LOWBIT_CACHE: tempFolder(), PTX_WRONG_FLOAT_PRODUCTS: '1' };
    const { device, cuda } = doctor(env);
    expect([device, cuda.available]).toEqual(['cpu', false]);
    expect(cuda.selfCheck.passed).toContain('trellis products');
    expect(cuda.reason).toMatch(/failed the self-check for: .*BF16 weights.*attention on heads of 64/);
    expect(doctor(env, '--device', 'cuda').stderr).toContain(cuda.reason);
  });

  it('needs no folder that it can write', () => {
    const file = join(tempFolder(), 'file');
    writeFileSync(file, '');
    expect(doctor({ LOWBIT_CACHE: file })).toMatchObject({
      device: 'cuda',
      cuda: { selfCheck: { failed: [] } },
    });
  });
});

it('lowbit-cuda installs from its tarball, and is loaded if its version fits', () => {
  const cwd = tempFolder();
  const addon = join(INTERPRETED ? ADDONS.interpreted : ADDONS.released, 'build/Release/lowbit.node');
  const tarball = String(
    execFileSync(process.execPath, [join(ROOT, 'scripts/pack-cuda.js'), addon, cwd]),
  ).trim();
  writeFileSync(join(cwd, 'package.json'), '{}');
  execFileSync('npm', ['install', '--offline', '--ignore-scripts', tarball], { cwd });
  const installed = join(cwd, 'node_modules/lowbit-cuda');
  expect(readFileSync(join(installed, 'LICENSE'), 'utf8')).toContain('NVIDIA Software License Agreement');
  const env = { LOWBIT_PREBUILD: undefined, NODE_PATH: join(cwd, 'node_modules') };
  expect(doctor(env).device).toBe('cuda');
  writeFileSync(join(installed, 'package.json'), '{"version":"0.0.1"}');
  expect(doctor(env).stderr).toContain('lowbit-cuda 0.0.1 does not fit');
});
