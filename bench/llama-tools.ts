// llama.cpp's own programs: its quantizer, with an importance matrix, and its measure of KL divergence.
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { usableCpus } from '../dist/native/cpu-count.js';
import { pythonEnv } from '../scripts/python-env.js';
import { PEERS } from './setup.js';

function run(program: string, ...args: string[]): string {
  const { error, status, stdout, stderr } = spawnSync(program, args, {
    encoding: 'utf8',
    maxBuffer: 2 ** 28,
  });
  if (error)
    throw new Error(`Cannot run ${program}: ${error.message}. llama.cpp's programs must be on the PATH.`);
  if (status !== 0) throw new Error(`${program} failed:\n${stderr.slice(-2000)}`);
  return stdout + stderr;
}

const THREADS = ['--threads', String(usableCpus())];

/** The program reads a text from its start, so it is given excerpts from all over it: about twice lowbit's tokens. */
export function writeImportance(floats: string, text: string, output: string): void {
  const [excerpts, length] = [128, 2300];
  const stride = Math.max(length, Math.floor(text.length / excerpts));
  const spread = Array.from({ length: excerpts }, (_, index) =>
    text.slice(index * stride, index * stride + length),
  );
  writeFileSync(`${output}.txt`, spread.join(''));
  run(
    'llama-imatrix',
    '-m',
    floats,
    '-f',
    `${output}.txt`,
    '-o',
    output,
    '-c',
    '512',
    '--process-output',
    '--no-ppl',
    ...THREADS,
  );
}

export function writeQuantized(floats: string, importance: string, type: string, output: string): void {
  run('llama-quantize', '--imatrix', importance, floats, output, type, THREADS[1]!);
}

/** Keeps the logits of `floats` in a file, and returns a function that gives a model's KL divergence from them. */
export function llamaDivergence(
  floats: string,
  text: string,
  logits: string,
  windows: number,
): (file: string) => number {
  const shared = ['-c', '1024', '--chunks', String(windows), '--kl-divergence-base', logits, ...THREADS];
  run('llama-perplexity', '-m', floats, '-f', text, ...shared);
  return (file) =>
    Number(
      /Mean +KLD: +([\d.]+)/.exec(run('llama-perplexity', '-m', file, '--kl-divergence', ...shared))![1],
    );
}

export function expandGguf(checkpoint: string, file: string, output: string): string {
  const python = join(pythonEnv('gguf', 'gguf==0.19.0', 'safetensors==0.8.0'), 'python');
  run(python, join(PEERS, 'expand_gguf.py'), checkpoint, file, output);
  return output;
}
