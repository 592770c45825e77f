import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { readTrace } from '../../bench/cuda-trace.js';
import { tempFolder } from '../support/temp.js';
import { BUILT } from './places.js';

/** What a program printed, on either stream, and how it ended. */
async function interpret(program: string, argument = 'none', env = {}) {
  // CUB's blocks wait for those before them.
  const own = { LD_LIBRARY_PATH: BUILT, PTX_ARCHITECTURE: '89', PTX_SHUFFLE: undefined, ...env };
  const options = { env: { ...process.env, ...own } };
  const ended: any = await promisify(execFile)(join(BUILT, program), [argument], options).catch(
    (error) => error,
  );
  return { output: `${ended.stdout}${ended.stderr}`.trim(), status: ended.signal ?? ended.code ?? 0 };
}

describe('the PTX interpreter', () => {
  it.each([
    ["CUTLASS's INT8 and INT4 products", 'cutlass_gemm'],
    ["CUTLASS's FP16, BF16 and FP8 products, and its conversions", 'cutlass_floats'],
    ["CUB's prefix sums", 'cub_scan'],
    ["the host's arithmetic", 'instructions'],
    ['a program of streams, copies and barriers', 'mistakes'],
  ])('gives exactly the results of %s', async (_, program) => {
    expect(await interpret(program)).toEqual({ output: 'ok', status: 0 });
  });

  it('counts what is known of small kernels', async () => {
    const file = join(tempFolder(), 'trace');
    await interpret('counted', 'none', { PTX_TRACE: file });
    const { kernels } = readTrace(file);
    const shared = (sharedPasses: number, bankConflicts: number) => ({ sharedPasses, bankConflicts });
    expect(Object.fromEntries(kernels.map((counts) => [counts.name, counts]))).toMatchObject({
      copyWide: {
        readBytes: 512,
        writtenBytes: 512,
        sectorRequests: 32,
        fetchedSectors: 16,
        widelyFetchedBytes: 512,
      },
      copyStrided: {
        readBytes: 128,
        sectorRequests: 36,
        fetchedSectors: 32,
        fetchedBytes: 128,
        widelyFetchedBytes: 0,
      },
      readTwiceAndReadBack: { readBytes: 384, writtenBytes: 256, fetchedSectors: 1, fetchedBytes: 4 },
      broadcast: shared(2, 0),
      everyOther: shared(2, 1),
      column: shared(2, 31),
      paddedColumn: shared(2, 0),
      wideRow: shared(8, 0),
      wideColumn: shared(8, 4 * 7),
      multiplyThrice: { tensorInstructions: 3, multiplications: 3 * 16 * 8 * 32 },
    });
    const [short, long] = kernels.filter(({ name }) => name === 'countDown');
    expect(long.otherInstructions - short.otherInstructions).toBe(4 * 100 * 3);
  });

  it('runs each block once, in order or shuffled', async () => {
    const orderOf = async (env: object) =>
      (await interpret('counted', 'none', env)).output.split(' ').map(Number);
    const [plain, shuffled] = [await orderOf({}), await orderOf({ PTX_SHUFFLE: '1' })];
    expect(plain).toEqual([...Array(12).keys()]);
    expect(shuffled).not.toEqual(plain);
    expect(shuffled.toSorted((a, b) => a - b)).toEqual(plain);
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
