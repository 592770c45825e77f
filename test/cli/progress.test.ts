// Estimates of the time left, on a clock that the test moves.
import { expect, it } from 'vitest';
import { ProgressDisplay } from '../../ts/cli/progress-display.js';
import { openModel } from '../../ts/models/open.js';
import { effortOf, StageProgress } from '../../ts/pipeline/stage-progress.js';
import { resolveRecipe, settingsByLayer } from '../../ts/recipes/resolve.js';
import { wholeGraph } from '../../ts/runtime/graph.js';
import { ownLayers, stagesOf } from '../../ts/runtime/stage.js';
import { tinyModel } from '../support/models.js';

function piped() {
  const [lines, clock] = [[] as string[], { now: 0 }];
  const display = new ProgressDisplay({ write: (line: string) => lines.push(line) } as any, () => clock.now);
  return { lines, clock, display };
}

it('pipes a plain line every ten seconds, and leaves a slow start out of the rate', () => {
  const { lines, clock, display } = piped();
  display.update({ stage: 'train', done: 0, total: 100 });
  for (let done = 1; done <= 21; done++) {
    clock.now = 29_000 + 1000 * done;
    display.update({ stage: 'train', done, total: 100, loss: 2 });
  }
  expect(lines).toEqual([
    'train 1%  loss 2.000\n',
    'train 11%  1m 29s left in this stage  loss 2.000\n',
    'train 21%  1m 19s left in this stage  loss 2.000\n',
  ]);
});

it('gives no estimate of its own for a stage of uneven work', () => {
  const { lines, clock, display } = piped();
  for (const [done, secondsLeft] of [[0], [10], [50], [60, 7200]]) {
    display.update({ stage: 'quantize', done, total: 100, secondsLeft });
    clock.now += 100_000;
  }
  expect(lines).toEqual(['quantize 10%\n', 'quantize 50%\n', 'quantize 60%  2h 0m left in this stage\n']);
});

it.each([
  ['default', 1],
  ['gptvq', 0.02],
])('estimates %s within a fifth, from the first timed decoder layer on', async (recipe, headCost) => {
  const { architecture } = await openModel(tinyModel('llama', { num_hidden_layers: 8, vocab_size: 4000 }));
  const stages = stagesOf(architecture);
  const settings = settingsByLayer(await resolveRecipe(recipe), wholeGraph(architecture).graph);
  let now = 0;
  const reports: { at: number; secondsLeft?: number }[] = [];
  const job = {
    settings,
    states: { batches: 64 } as any,
    onProgress: ({ secondsLeft }) => reports.push({ at: now, secondsLeft }),
  };
  const progress = new StageProgress(job, stages, stages, () => now);
  // Times that the units of effort get badly wrong: a slow embedding, and solving far dearer than gathering.
  for (const stage of stages) {
    for (const layer of ownLayers(stage)) {
      const [{ gather, solve }, weights] = [effortOf(layer, job), layer.inputs * layer.outputs];
      now += gather / 64;
      progress.add('gather', gather);
      now += weights * (layer.role === 'head' ? headCost : 1) * 5;
      progress.add('solve', solve);
    }
    progress.endStage(stage);
  }
  const first = reports.findIndex(({ secondsLeft }) => secondsLeft !== undefined);
  expect(first).toBe(1 + 2 * (1 + ownLayers(stages[1]).length));
  expect(Math.abs((1000 * reports[first].secondsLeft!) / (now - reports[first].at) - 1)).toBeLessThan(0.2);
});
