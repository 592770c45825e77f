// Installs the peers and makes the models, once, under .cache/.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { pythonEnv } from '../scripts/python-env.js';
import { Checkpoint } from '../dist/io/checkpoint.js';
import { quantize } from '../dist/index.js';

export const PEERS = fileURLToPath(new URL('peers', import.meta.url));
export const CACHE = fileURLToPath(new URL('../.cache/bench', import.meta.url));
export const GGUF_FORMATS = ['Q4_0', 'IQ4_NL', 'IQ4_XS', 'Q4_K_S', 'Q4_K_M'];

export type ModelName = 'llama' | 'gpt2';

export function python(): string {
  return join(
    pythonEnv('peers', ...readFileSync(join(PEERS, 'requirements.txt'), 'utf8').trim().split('\n')),
    'python',
  );
}

export function torchPython(): string {
  const packages = ['torch==2.16.0', 'transformers==5.27.1', 'onnx==1.24.0', 'onnxruntime==1.32.0'];
  return join(pythonEnv('torch', ...packages), 'python');
}

/** `npm ci` would insist on the binaries of every other platform being in the lock file. */
export function installNodePeers(): void {
  const cwd = join(PEERS, '..');
  if (!existsSync(join(cwd, 'node_modules')))
    execFileSync('npm', ['install', '--no-save', '--ignore-scripts', '--omit=optional'], {
      cwd,
      stdio: ['ignore', 2, 2],
    });
}

/** Has `make` write a file or folder unless it is there. It gets its name only once it is whole. */
export async function made(name: string, make: (path: string) => unknown): Promise<string> {
  const path = join(CACHE, name);
  const partial = join(dirname(path), `partial-${basename(path)}`);
  if (existsSync(path)) return path;
  console.error(`Making ${name}`);
  mkdirSync(dirname(path), { recursive: true });
  rmSync(partial, { recursive: true, force: true });
  await make(partial);
  renameSync(partial, path);
  return path;
}

function runPython(script: string, ...args: string[]): void {
  execFileSync(python(), [join(PEERS, script), ...args], { stdio: ['ignore', 2, 2] });
}

async function floatModel(name: ModelName): Promise<string> {
  if (name === 'gpt2') return (await Checkpoint.open('openai-community/gpt2')).folder;
  return made('llama-float', (path) => runPython('make_llama.py', path));
}

/** The default recipe. The amount of calibration changes neither size nor speed, so it is small. */
export async function lowbitModel(name: ModelName): Promise<string> {
  const model = await floatModel(name);
  return made(`${name}-lowbit`, (output) => quantize({ model, output, samples: 8, seqLen: 128 }));
}

export function lowbitEncoder(): Promise<string> {
  return made('minilm-lowbit', (output) =>
    quantize({ model: 'sentence-transformers/all-MiniLM-L6-v2', output }),
  );
}

/** A folder with a file for each of GGUF_FORMATS. */
export async function ggufModels(name: ModelName): Promise<string> {
  const model = await floatModel(name);
  return made(`${name}-gguf`, (path) => runPython('make_gguf.py', model, path, ...GGUF_FORMATS));
}

export function onnxChain(blockSize: number, products: number): Promise<string> {
  return made(`chain-${blockSize}-${products}.onnx`, (path) =>
    runPython('make_onnx.py', path, String(blockSize), String(products)),
  );
}
