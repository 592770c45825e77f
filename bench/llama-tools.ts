// llama.cpp's own programs: its quantizer, with an importance matrix, and its measure of KL divergence.
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { usableCpus } from '../dist/native/cpu-count.js';
import { pythonEnv } from '../scripts/python-env.js';
import { PEERS } from './setup.js';

/** The folder of llama.cpp's or ik_llama.cpp's programs. Without it, they are on the PATH. */
export function llamaProgram(name: string): string {
  return join(process.env.LLAMA_BIN ?? '', `llama-${name}`);
}

export function run(program: string, ...args: string[]): string {
  const { error, status, stdout, stderr } = spawnSync(program, args, {
    encoding: 'utf8',
    maxBuffer: 2 ** 28,
    // lowbit asks the system for huge pages, so the peer's allocator is told to as well.
    env: { ...process.env, GLIBC_TUNABLES: 'glibc.malloc.hugetlb=1' },
  });
  if (error)
    throw new Error(
      `Cannot run ${program}: ${error.message}. Put llama.cpp's programs on the PATH, or set LLAMA_BIN.`,
    );
  if (status !== 0) throw new Error(`${program} failed:\n${stderr.slice(-2000)}`);
  return stdout + stderr;
}

const THREADS = ['--threads', String(usableCpus())];

/** The program reads a text from its start, so it is given excerpts from all over it, each of about 512 tokens. */
export function writeImportance(floats: string, text: string, output: string, excerpts = 128): void {
  const length = 2300;
  const stride = Math.max(length, Math.floor(text.length / excerpts));
  const spread = Array.from({ length: excerpts }, (_, index) =>
    text.slice(index * stride, index * stride + length),
  );
  writeFileSync(`${output}.txt`, spread.join(''));
  const files = ['-m', floats, '-f', `${output}.txt`, '-o', output];
  run(llamaProgram('imatrix'), ...files, '-c', '512', '--process-output', '--no-ppl', ...THREADS);
}

export function writeQuantized(floats: string, importance: string, type: string, output: string): void {
  run(llamaProgram('quantize'), '--imatrix', importance, floats, output, type, THREADS[1]!);
}

/** From the log-probabilities in a file, which are for windows of `length` tokens. */
export function llamaDivergenceFrom(file: string, logProbabilities: string, length: number): number {
  const windows = ['-c', String(length), '-b', String(length), '--kl-divergence-base', logProbabilities];
  const report = run(llamaProgram('perplexity'), '-m', file, '--kl-divergence', ...windows, ...THREADS);
  return Number(/Mean +KLD: +(-?[\d.]+)/.exec(report)![1]);
}

/** Keeps the logits of `floats` in a file, and returns a function that gives a model's KL divergence from them. */
export function llamaDivergence(
  floats: string,
  text: string,
  logits: string,
  windows: number,
): (file: string) => number {
  const settings = ['-c', '1024', '--chunks', String(windows), '--kl-divergence-base', logits, ...THREADS];
  run(llamaProgram('perplexity'), '-m', floats, '-f', text, ...settings);
  return (file) => llamaDivergenceFrom(file, logits, 1024);
}

export function expandGguf(checkpoint: string, file: string, output: string): string {
  const python = join(pythonEnv('gguf', 'gguf==0.19.0', 'safetensors==0.8.0'), 'python');
  run(python, join(PEERS, 'expand_gguf.py'), checkpoint, file, output);
  return output;
}
