// lowbit inside someone else's process. Each program runs in a process of its own, so that a crash shows.
import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { cpuQuota, usableCpus } from '../../ts/native/cpu-count.js';
import { newOutput, quantizeTiny, tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';

const LIBRARY = join(import.meta.dirname, '../../dist/index.js');
let [float, packed] = ['', ''];

beforeAll(async () => {
  float = tinyModel('llama', { hidden_size: 256, intermediate_size: 1024, max_position_embeddings: 8192 });
  packed = (await quantizeTiny(float)).output;
});

/** The program runs in its workers too. It must end by itself, after printing one JSON value. */
function run(program: string) {
  const path = join(tempFolder(), 'program.mjs');
  const prelude = `
    import { once } from 'node:events';
    import { readdirSync } from 'node:fs';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { isMainThread, parentPort, Worker } from 'node:worker_threads';
    import { loadModel, quantize, quantizeTensor } from ${JSON.stringify(LIBRARY)};
    const [FLOAT, PACKED, OUTPUT] = ${JSON.stringify([float, packed, newOutput()])};
    const LONG = Array(8000).fill(7);
    const startWorker = () => new Worker(new URL(import.meta.url));
    const print = (value) => console.log(JSON.stringify(value));
    async function tokens(model) {
      const all = [];
      for await (const { token } of model.generate('Hi', { maxTokens: 20, ignoreEos: true })) all.push(token);
      return all.join();
    }`;
  writeFileSync(path, prelude + program);
  const { status, signal, stdout, stderr } = spawnSync(process.execPath, ['--expose-gc', path], {
    encoding: 'utf8',
    timeout: 50_000,
  });
  expect({ status, signal, stderr }).toEqual({ status: 0, signal: null, stderr: '' });
  return JSON.parse(stdout);
}

describe('inside a server', () => {
  it('runs in several workers at once, and in one after another', () => {
    const outputs = run(`
      if (isMainThread) {
        const answer = async () => { const worker = startWorker(); return (await Promise.all([once(worker, 'message'), once(worker, 'exit')]))[0][0]; };
        print([await answer(), await answer(), ...(await Promise.all([answer(), answer(), answer()])), await tokens(await loadModel(PACKED))]);
      } else {
        parentPort.postMessage(await tokens(await loadModel(PACKED)));
      }`);
    expect(outputs).toEqual(Array(6).fill(outputs[5]));
    expect(outputs[5].split(',')).toHaveLength(20);
  });

  it('survives workers that are ended in mid-call', () => {
    const exitCodes = run(`
      if (isMainThread) {
        const codes = [];
        for (const delay of [0, 1, 3, 10, 30, 60]) {
          const worker = startWorker();
          await once(worker, 'message');
          await sleep(delay);
          codes.push(await worker.terminate());
        }
        print(codes);
      } else {
        const model = await loadModel(PACKED);
        const weights = { data: new Float32Array(2 ** 20).fill(1), shape: [1024, 1024] };
        parentPort.postMessage('busy');
        for (;;) await Promise.all([model.logits(LONG), tokens(model), quantizeTensor(weights), loadModel(FLOAT)]);
      }`);
    expect(exitCodes).toEqual(Array(6).fill(1));
  });

  it('lets the process exit in mid-call', () => {
    expect(
      run(`(await loadModel(PACKED)).logits(LONG); await sleep(20); print('leaving'); process.exit(0);`),
    ).toBe('leaving');
  });

  it('keeps the event loop turning while it quantizes, loads and reads a long prompt', () => {
    // A job that ran on JavaScript's thread would be over before the loop's next turn.
    const overlaps = run(`
      const { Engine } = await import(${JSON.stringify(join(dirname(LIBRARY), 'native/engine.js'))});
      const submit = Engine.prototype.run;
      let [underWay, turns] = [0, 0];
      Engine.prototype.run = function (...job) {
        underWay++;
        return submit.apply(this, job).finally(() => underWay--);
      };
      async function turnsBesideJobs(work) {
        let done = false;
        const working = work().finally(() => (done = true));
        for (turns = 0; !done; turns += Math.min(underWay, 1)) await new Promise(setImmediate);
        await working;
        return turns;
      }
      const model = await loadModel(PACKED, { threads: 1 });
      print([
        await turnsBesideJobs(() => quantize({ model: FLOAT, output: OUTPUT, samples: 4, threads: 1 })),
        await turnsBesideJobs(() => loadModel(FLOAT, { threads: 1 })),
        await turnsBesideJobs(() => model.generate(LONG, { maxTokens: 1 }).next()),
      ]);`);
    expect(Math.min(...overlaps)).toBeGreaterThan(0);
    // The prompt is 16 passes, so the loop turned many times within each.
    expect(overlaps[2]).toBeGreaterThan(16 * 20);
  });

  it('does not spin when idle, even with more threads than cores', () => {
    const [same, idleMicroseconds] = run(`
      const [few, many] = [await loadModel(PACKED, { threads: 1 }), await loadModel(PACKED, { threads: 64 })];
      const same = (await tokens(few)) === (await tokens(many));
      await sleep(500);
      const before = process.cpuUsage();
      await sleep(500);
      const { user, system } = process.cpuUsage(before);
      print([same, user + system]);`);
    expect(same).toBe(true);
    expect(idleMicroseconds).toBeLessThan(100_000);
  });

  it('leaves no thread behind, whether a model is disposed of or dropped', ({ skip }) => {
    skip(process.platform !== 'linux', 'threads are counted in /proc');
    const [before, disposed, dropped] = run(`
      const threads = () => readdirSync('/proc/self/task').length;
      async function use(dispose) {
        const model = await loadModel(PACKED, { threads: 4 });
        await model.generate('Hi', { maxTokens: 5000, ignoreEos: true }).next();
        if (dispose) await model.dispose();
      }
      await use(true);
      const counts = [threads()];
      for (let i = 0; i < 3; i++) await use(true);
      counts.push(threads());
      await use(false);
      for (let i = 0; i < 200 && threads() >= counts[0]; i++) { await sleep(100); gc(); }
      print([...counts, threads()]);`);
    // The first count has the tokenizer's thread, which waits a moment for another model.
    expect([disposed, dropped]).toEqual([before, before - 1]);
  });
});

describe('a container', () => {
  function system(files: Record<string, string>) {
    const root = tempFolder();
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(join(root, name)), { recursive: true });
      writeFileSync(join(root, name), `${content}\n`);
    }
    return root;
  }

  const version1 = (quota: string) => ({
    'proc/self/cgroup': '5:cpuset:/\n4:cpu,cpuacct:/docker/a',
    'sys/fs/cgroup/cpu/cpu.cfs_quota_us': quota,
    'sys/fs/cgroup/cpu/cpu.cfs_period_us': '100000',
  });

  it.each([
    [{ 'proc/self/cgroup': '0::/', 'sys/fs/cgroup/cpu.max': '150000 100000' }, 1.5],
    [
      {
        'proc/self/cgroup': '0::/a/b',
        'sys/fs/cgroup/a/b/cpu.max': 'max 100000',
        'sys/fs/cgroup/a/cpu.max': '50000 100000',
      },
      0.5,
    ],
    [version1('100000'), 1],
    [version1('-1'), Infinity],
    [{}, Infinity],
  ])('with %j has a quota of %d CPUs', (files, quota) => {
    expect(cpuQuota(system(files))).toBe(quota);
    if (quota < 2) expect(usableCpus(system(files))).toBe(1);
  });
});
