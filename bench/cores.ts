// Simulated parallel efficiency with Llama-3-8B's shapes: a trace for each number of cores, replayed.
import { solveMatrix } from '../dist/pipeline/quantize-tensor.js';
import { table } from '../dist/cli/reports.js';
import { percent } from '../dist/common/display.js';
import { median } from '../dist/common/numbers.js';
import { gaussianMatrix } from '../dist/eval/kernel-cases.js';
import { secondsOf } from '../dist/eval/machine-limits.js';
import { llama } from '../dist/models/llama.js';
import { chooseInstructionSet, Engine } from '../dist/native/engine.js';
import { Scope, withScope } from '../dist/native/memory.js';
import { resolveRecipe } from '../dist/recipes/resolve.js';
import { interleave, planTimer } from './comparison.js';
import { DUAL_GRAINED, generateNetwork, sourceOf } from './generated-network.js';
import { replay, roundsOf } from './replay.js';

/** An eighth of the depth, and so of the head. */
const CONFIG = {
  vocab_size: 16_032,
  hidden_size: 4096,
  intermediate_size: 14_336,
  num_hidden_layers: 4,
  num_attention_heads: 32,
  num_key_value_heads: 8,
};
const CORES = [8, 16, 32, 64];
const CALIBRATION_TOKENS = 2048;

type Work = (engine: Engine) => Promise<unknown>;

function engineOf(threads: number, traced: boolean): Engine {
  return new Engine({ threads, device: 'cpu' }, chooseInstructionSet(), { traced });
}

/** Rounds of tasks that do next to nothing: a sum of rows, cut as finely as the pool allows, against one thread's. */
async function barrierSeconds(): Promise<number> {
  const rounds = 4000;
  const secondsOn = (threads: number): Promise<number> =>
    withScope(async (scope) => {
      const [engine, rows] = [engineOf(threads, false), scope.matrix(2, 8192)];
      const all = { slot: 0, offset: 0, width: 8192 };
      const copy = { kind: 'copy', input: all, output: all, accumulate: false } as const;
      const time = planTimer(engine, scope, Array(rounds).fill(copy), { rows: 2, ports: [rows] }, 1);
      return median((await interleave(5, [time]).finally(() => engine.close()))[0]!) / rounds;
    });
  return Math.max(0, (await secondsOn(2)) - (await secondsOn(1)) / 2);
}

async function replayed(
  work: Work,
  cores: number,
  barrier: number,
): Promise<{ seconds: number; alone: number }> {
  const engine = engineOf(cores, true);
  await engine.run('takeTrace', {});
  await work(engine);
  const trace = await engine.run('takeTrace', {}).finally(() => engine.close());
  const rounds = roundsOf(trace);
  return { seconds: replay(rounds, cores, barrier), alone: replay(rounds, 1, barrier) };
}

async function timed(work: Work, threads: number): Promise<number> {
  const engine = engineOf(threads, false);
  return secondsOf(() => work(engine)).finally(() => engine.close());
}

/** The way down, whose Hessian is the largest, and the way up. */
async function quantizing(engine: Engine, scope: Scope): Promise<Work> {
  const settings = await resolveRecipe('default');
  const { hidden_size: width, intermediate_size: inner } = CONFIG;
  const layers = [];
  for (const [outputs, inputs] of [
    [width, inner],
    [inner, width],
  ] as const)
    layers.push([
      await gaussianMatrix(engine, scope, outputs, inputs),
      await gaussianMatrix(engine, scope, CALIBRATION_TOKENS, inputs),
    ] as const);
  const all = layers;
  return async (own) => {
    for (const [weights, inputs] of all)
      await withScope((temporary) =>
        solveMatrix({ engine: own, seed: 0, warn: () => {} }, temporary, weights, settings, inputs),
      );
  };
}

export async function simulateCores(rounds: number, long: boolean): Promise<string> {
  const [engine, scope, barrier] = [engineOf(2, false), new Scope(), await barrierSeconds()];
  const recipe = { head: { scales: DUAL_GRAINED.scales } };
  const { network, time } = await generateNetwork(
    engine,
    llama(sourceOf(CONFIG), 'llama'),
    recipe,
    4096 + 16,
  );
  const passes =
    (tokens: number, count: number, position: number): Work =>
    (own) =>
      time(tokens, count, position, own);
  const works = new Map([
    ['decoding at 128', passes(1, 16, 128)],
    ['decoding at 4,096', passes(1, 16, 4096)],
    ['a prompt of 512', passes(512, 1, 0)],
  ]);
  // It fills the cache.
  await time(512, 8);
  const rows = [
    [
      'Simulated efficiency',
      ...CORES.map((cores) => `${cores} cores`),
      'replay over real, 1 thread',
      '2 threads',
    ],
  ];
  for (const [name, work] of works) {
    const samples = await interleave(Math.min(rounds, 3), [
      async () => {
        const [one, two] = [await replayed(work, 1, barrier), await replayed(work, 2, barrier)];
        const checks = [one.seconds / (await timed(work, 1)), two.seconds / (await timed(work, 2))];
        const efficiencies: number[] = [];
        for (const cores of CORES) {
          const { seconds, alone } = await replayed(work, cores, barrier);
          // Cutting work finer can add to it, which is no gain.
          efficiencies.push(Math.min(alone, one.seconds) / cores / seconds);
        }
        return [...efficiencies, ...checks];
      },
    ]);
    const medians = samples[0]![0]!.map((_, at) => median(samples[0]!.map((own) => own[at]!)));
    rows.push([name, ...medians.map((value, at) => (at < CORES.length ? percent(value) : value.toFixed(2)))]);
  }
  network.release();
  if (long) {
    const { seconds, alone } = await replayed(await quantizing(engine, scope), 32, barrier);
    rows.push([
      'quantizing',
      ...CORES.map((cores) => (cores === 32 ? percent(alone / cores / seconds) : '')),
      '',
      '',
    ]);
  }
  await engine.close();
  scope.release();
  return `Llama-3-8B's shapes. A barrier takes ${(1e6 * barrier).toFixed(2)} µs on two cores.\n${table(rows)}`;
}
