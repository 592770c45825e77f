import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { BUILT } from './places.js';

/** What a program printed, on either stream, and how it ended. */
async function interpret(program: string, ...args: string[]) {
  const options = { env: { ...process.env, LD_LIBRARY_PATH: BUILT } };
  const ended: any = await promisify(execFile)(join(BUILT, program), args, options).catch((error) => error);
  return { output: `${ended.stdout}${ended.stderr}`.trim(), status: ended.signal ?? ended.code ?? 0 };
}

describe('the PTX interpreter', () => {
  it.each([
    ["CUTLASS's INT8 and INT4 products", 'cutlass_gemm'],
    ["CUB's prefix sums", 'cub_scan'],
    ["the host's arithmetic", 'instructions'],
    ['a program of streams, copies and barriers', 'mistakes'],
  ])('gives exactly the results of %s', async (_, program) => {
    expect(await interpret(program, 'none')).toEqual({ output: 'ok', status: 0 });
  });

  it.each([
    ['no barrier', 'a race'],
    ['no warp barrier', 'a race'],
    ['divergent barrier', 'a divergent barrier, at: bar.sync'],
    ['global index', 'out of bounds in global memory, at: cp.async'],
    ['shared index', 'out of bounds in shared memory, at: st.shared'],
    ['misaligned', 'misaligned'],
    ['freed memory', 'out of bounds in global memory'],
    ['unknown instruction', 'an unknown instruction, at: pmevent 1'],
    ['too many threads', 'invalid configuration'],
    ['too many blocks', 'invalid configuration'],
    ['too much shared memory', 'invalid argument'],
    ['too much memory', 'out of memory'],
    ['fresh memory', 'wrong: the result'],
    ['no wait for cp.async', 'wrong: the result'],
    ['no wait for the event', 'wrong: the result'],
    ['no wait for the stream', 'wrong: the result'],
    ['pinned memory reused', 'wrong: the result'],
  ])('catches the mistake: %s', async (mistake, message) => {
    expect(await interpret('mistakes', mistake)).toEqual({
      output: expect.stringMatching(message),
      status: 1,
    });
  });
});
