import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import { finetune, inspect } from '../../ts/index.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import { expectFailure } from '../support/failure.js';
import { contents, newOutput, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';

vi.mock('node:fs/promises', async (original) => {
  const real: any = await original();
  return { ...real, statfs: vi.fn(real.statfs) };
});

const model = tinyModel('llama', { hidden_size: 32, intermediate_size: 44, num_hidden_layers: 3 });
const SMALL = { samples: 2, seqLen: 20, calibration: undefined };

function run(options = {}) {
  return quantizeTiny(model, { ...SMALL, ...options });
}

/** Aborts once more than `part` of a stage is done, and returns the folder that holds the progress. */
async function interrupt(options, part = 0.6, during = 'quantize') {
  const controller = new AbortController();
  const onProgress = ({ stage, done, total }) =>
    stage === during && done > part * total && controller.abort(new Error('enough'));
  await expect(run({ ...options, onProgress, signal: controller.signal })).rejects.toThrow('enough');
  const [name, ...others] = readdirSync(dirname(options.output));
  expect([name, others]).toEqual([expect.stringMatching(/^\.lowbit-partial/), []]);
  return join(dirname(options.output), name);
}

/** Returns the part of each stage that was done at its first report. */
async function expectResumed(options, unbroken) {
  const firsts = {};
  const resumed = await run({
    ...options,
    onProgress: ({ stage, done, total }) => (firsts[stage] ??= done / total),
  });
  expect([contents(resumed.output), resumed.warnings]).toEqual([
    contents(unbroken.output),
    unbroken.warnings,
  ]);
  expect(readdirSync(dirname(options.output))).toEqual(['out']);
  return firsts as Record<string, number>;
}

describe('a stopped job', () => {
  it.each([
    ...PRESETS.keys(),
    { extends: 'fp4', scales: { metric: 'fisher' }, attention: { format: 'minifloat' } },
  ])(
    'goes on under %j from its last decoder layer, to the bytes and warnings of an unbroken one',
    async (recipe) => {
      const options = { recipe, output: newOutput() };
      await interrupt(options, 0.5);
      const firsts = await expectResumed({ ...options, threads: 2 }, await run({ recipe }));
      expect(firsts.quantize).toBeGreaterThan(0.25);
      expect(firsts.sample).toBeUndefined();
    },
  );

  it('goes on in the middle of the clipping search', async () => {
    const options = { recipe: 'gbs', output: newOutput() };
    await interrupt(options, 0.6, 'search');
    const firsts = await expectResumed(options, await run({ recipe: 'gbs' }));
    expect([firsts.quantize, firsts.search > 0.6]).toEqual([1, true]);
  });

  it.each([
    ['shard-1', (path) => truncateSync(path, 900)],
    ['shard-1', (path) => writeFileSync(path, readFileSync(path).fill(7, 5000, 5001))],
    ['shard-0', (path) => rmSync(path)],
    [
      'stage-1.record',
      (path) => writeFileSync(path, readFileSync(path, 'utf8').replace('"bits":4', '"bits":3')),
    ],
    ['stage-2.record', (path) => truncateSync(path)],
    ['windows.record', (path) => truncateSync(path, 100)],
  ])('does the work of a damaged %s again', async (name, damage) => {
    const output = newOutput();
    damage(join(await interrupt({ output }, 0.8), name));
    expect((await expectResumed({ output }, await run())).quantize).toBeGreaterThan(0.25);
  });

  it('is found when its output has been made as an empty folder since', async () => {
    const output = newOutput();
    await interrupt({ output });
    mkdirSync(output);
    expect((await expectResumed({ output }, await run())).quantize).toBeGreaterThan(0.25);
  });

  it('refuses another job on its output, and loses nothing', async () => {
    const output = newOutput();
    const before = contents(await interrupt({ output }));
    const edited = tinyModel('llama', JSON.parse(readFileSync(join(model, 'config.json'), 'utf8')), {
      edit: (tensors) => (tensors.get('model.norm.weight').data[0] = 1),
    });
    for (const [changes, difference] of [
      [{ bits: 3 }, 'another recipe'],
      [{ calibration: SAMPLE_TEXT }, 'another calibration text'],
      [{ seed: 1 }, 'another seed'],
      [{ model: edited }, 'another model'],
    ] as const)
      await expectFailure(run({ output, ...changes }), 'OUTPUT_EXISTS', difference, '.lowbit-partial');
    await expectFailure(finetune({ model, output, text: SAMPLE_TEXT }), 'OUTPUT_EXISTS', 'another command');
    expect(contents(join(dirname(output), readdirSync(dirname(output))[0]))).toEqual(before);
  });

  it('leaves nothing if it had done nothing', async () => {
    const [output, controller] = [newOutput(), new AbortController()];
    const onProgress = () => controller.abort(new Error('enough'));
    await expect(run({ output, onProgress, signal: controller.signal })).rejects.toThrow('enough');
    expect(readdirSync(dirname(output))).toEqual([]);
  });

  it('keeps its finished layers when a write fails for want of room', async () => {
    const output = newOutput();
    const recipe = join(model, 'recipe.json');
    writeFileSync(recipe, JSON.stringify({ head: { weights: { format: 'float' } } }));
    const cli = [process.execPath, join(import.meta.dirname, '../../dist/cli/main.js'), 'quantize', model];
    const flags = ['-o', output, '--recipe', recipe, '--samples', '2', '--seq-len', '20'];
    // Of 512 bytes each. Only the head's shard is larger.
    const { status, stderr } = spawnSync('sh', ['-c', 'ulimit -f 50; exec "$@"', 'sh', ...cli, ...flags]);
    expect([status, String(stderr)]).toEqual([
      1,
      expect.stringMatching(/MB of disk[^]*Cannot write .*IO_FAILED/),
    ]);
    await expectFailure(inspect(output), 'NOT_FOUND');
    expect((await expectResumed({ output, recipe }, await run({ recipe }))).quantize).toBeGreaterThan(0.5);
  });
});

describe('before work starts', () => {
  it.each(['default', 'pvq', 'zipper', 'q4_0'])('the disk that %s needs is known', async (recipe) => {
    const reports: any[] = [];
    const options = { recipe, samples: 1, onProgress: (report) => reports.push(report) };
    const { bytes } = await quantizeTiny(
      tinyModel('llama', { hidden_size: 192, num_hidden_layers: 1 }),
      options,
    );
    expect(reports[0].diskBytes / bytes).toBeGreaterThanOrEqual(1);
    expect(reports[0].diskBytes / bytes).toBeLessThan(recipe === 'zipper' ? 1.3 : 1.1);
  });

  it('a disk or a memory that is too small is refused', async () => {
    const [output, onProgress] = [newOutput(), () => expect.unreachable()];
    vi.mocked(statfs).mockResolvedValueOnce({ blocks: 1000, bavail: 3, bsize: 4096 } as any);
    await expectFailure(run({ output, onProgress }), 'IO_FAILED', '0.01 MB free');
    const limit = vi.spyOn(process, 'constrainedMemory').mockReturnValue(1e9);
    await expectFailure(
      run({ output, onProgress, samples: 65_536, seqLen: 256 }),
      'OUT_OF_MEMORY',
      'fewer samples',
    );
    limit.mockRestore();
    expect(readdirSync(dirname(output))).toEqual([]);
  });
});
