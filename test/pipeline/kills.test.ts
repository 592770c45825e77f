import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { finetune, loadModel, LowbitError, quantize } from '../../ts/index.js';
import { Random } from '../../ts/common/random.js';
import { expectFailure } from '../support/failure.js';
import { contents, newOutput, SAMPLE_TEXT, tinyModel } from '../support/models.js';

const SCRIPT = join(import.meta.dirname, 'killed-job.js');
const QUANTIZE = {
  model: tinyModel('llama', { hidden_size: 32, intermediate_size: 44 }),
  samples: 2,
  seqLen: 8,
};
const FINETUNE = { model: QUANTIZE.model, text: SAMPLE_TEXT, steps: 5, saveEvery: 2, seqLen: 8 };

/** KILLS=all tries every moment. */
const CASES = [
  { name: 'quantize', options: { ...QUANTIZE, recipe: 'default' }, kills: 18 },
  { name: 'quantize', options: { ...QUANTIZE, recipe: 'rtn' }, kills: 14, inPlace: true },
  { name: 'quantize', options: { ...QUANTIZE, recipe: 'gbs' }, kills: 10 },
  { name: 'finetune', options: { ...FINETUNE, recipe: 'statqat' }, kills: 8 },
];

describe.each(CASES)('$name under $options.recipe', ({ name, options, kills, inPlace }) => {
  const run: any = name === 'quantize' ? quantize : finetune;

  function start(moment: number) {
    const job = { ...options, output: newOutput(), threads: 1 };
    if (inPlace) mkdirSync(job.output);
    return { job, ...spawnSync(process.execPath, [SCRIPT, name, JSON.stringify(job), String(moment)]) };
  }

  let [moments, expected] = [0, {}];
  beforeAll(() => {
    const { job, stdout, stderr } = start(-1);
    expect(String(stderr)).toBe('');
    [moments, expected] = [Number(stdout), contents(job.output)];
  });

  it(`gives the same bytes after each of ${kills} kills`, { timeout: 900_000 }, async () => {
    const count = process.env.KILLS === 'all' ? moments : kills;
    const random = new Random(kills);
    for (let kill = 0; kill < count; kill++) {
      const moment = Math.floor(((kill + random.uniform()) * moments) / count);
      const { job, signal } = start(moment);
      expect(signal).toBe('SIGKILL');
      if (existsSync(join(job.output, 'config.json'))) {
        await expectFailure(run(job), 'OUTPUT_EXISTS', 'not empty');
      } else {
        await expect(loadModel(job.output)).rejects.toThrow(LowbitError);
        await run(job);
        expect(readdirSync(dirname(job.output)), `moment ${moment}`).toEqual(['out']);
      }
      expect(contents(job.output), `moment ${moment}`).toEqual(expected);
    }
  });
});
