import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { openModel } from '../../ts/models/open.js';
import { addon } from '../../ts/native/addon.js';
import { chooseInstructionSet, Engine } from '../../ts/native/engine.js';
import { fastCores, numaNodes } from '../../ts/native/topology.js';
import { Image } from '../../ts/runtime/image-cache.js';
import { Network } from '../../ts/runtime/network.js';
import { quantizeTiny, tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';

/** `ofCpu` gives each processor's files. */
function machine(allowed: string, count: number, ofCpu: (cpu: number) => object, others = {}) {
  const root = tempFolder();
  const own = Array.from({ length: count }).flatMap((_, cpu) =>
    Object.entries(ofCpu(cpu)).map(([name, text]) => [`sys/devices/system/cpu/cpu${cpu}/${name}`, text]),
  );
  for (const [path, text] of [
    ...own,
    ...Object.entries(others),
    ['proc/self/status', `Name:\tx\nCpus_allowed_list:\t${allowed}`],
  ]) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
  return root;
}

const SIBLINGS = 'topology/thread_siblings_list';
const paired = (cores: number) => (cpu: number) => ({
  [SIBLINGS]: `${cpu % cores},${(cpu % cores) + cores}`,
});

it('counts cores, and leaves out the slow ones where enough are fast', () => {
  const hybrid = (cpu: number) => ({ [SIBLINGS]: cpu < 12 ? `${cpu & ~1}-${cpu | 1}` : cpu });
  const atoms = { 'sys/devices/cpu_atom/cpus': '12-19' };
  const machines = [
    machine('0-31', 32, paired(16)),
    machine('0-5,16-17', 32, paired(16)),
    machine('0-19', 20, hybrid, atoms),
    machine('8-19', 20, hybrid, atoms),
    machine('0-7', 8, (cpu) => ({ cpu_capacity: cpu < 4 ? 400 : 1024 - cpu })),
    machine('0-3', 4, paired(2)),
    tempFolder(),
  ];
  expect(machines.map((root) => fastCores(root))).toEqual([16, 6, 6, 10, 4, Infinity, Infinity]);
});

it('shares threads among nodes only if one node does not hold them, and all can take their share', () => {
  const folder = 'sys/devices/system/node';
  const nodes = {
    [`${folder}/online`]: '0-2',
    [`${folder}/node0/cpulist`]: '0-7,16-23',
    [`${folder}/node1/cpulist`]: '8-15,24-31',
    [`${folder}/node2/cpulist`]: '',
  };
  const found = (threads: number, allowed: string) =>
    numaNodes(threads, machine(allowed, 32, paired(16), nodes)).map(({ id, cpus }) => [id, cpus.length]);
  expect(found(16, '0-31')).toEqual([
    [0, 16],
    [1, 16],
  ]);
  expect([found(8, '0-31'), found(8, '0-7'), found(10, '0-9')]).toEqual([[], [], []]);
});

const allowedOf = (path: string) =>
  /Cpus_allowed_list:\s*(.*)/.exec(readFileSync(`${path}/status`, 'utf8'))![1];

it.runIf(process.platform === 'linux')(
  'threads stay on their nodes, and give the same logits from placed weights',
  async () => {
    const model = await openModel(
      (await quantizeTiny(tinyModel('llama', { intermediate_size: 1000 }), { recipe: 'rtn' })).output,
    );
    const cpus = allowedOf('/proc/self').match(/\d+/g)!;
    const [ends, cache] = [[cpus[0], cpus.at(-1)!], tempFolder()];
    const run = async (nodes) => {
      const engine = new Engine({ threads: 4, device: 'cpu' }, chooseInstructionSet(), { nodes });
      const image = new Image(cache, engine, model.checkpoint);
      const network = await Network.load(engine, model, model.architecture, { cachePages: () => 1, image });
      const { logits, done } = network.forward([{ tokens: [5, 6], position: 0, pages: [0], outputs: 1 }]);
      await done;
      const result = {
        logits: logits.read(),
        places: readdirSync('/proc/self/task').map((task) => allowedOf(`/proc/self/task/${task}`)),
      };
      network.release();
      await engine.close();
      return result;
    };
    const [free, bound] = [
      await run([]),
      await run(ends.map((cpu) => ({ id: 0, cpus: Int32Array.of(Number(cpu)) }))),
    ];
    expect(bound.logits).toEqual(free.logits);
    expect(bound.places).toEqual(expect.arrayContaining(ends));
  },
);

it.runIf(process.platform === 'linux' && process.arch === 'x64' && !process.env.LOWBIT_PREBUILD)(
  'every instruction set that the processor lists passes its self-check',
  () => {
    const flags = /^flags.*/m.exec(readFileSync('/proc/cpuinfo', 'utf8'))![0].split(' ');
    const needs = {
      avx2: 'avx2',
      avxvnni: 'avx_vnni',
      avx512bw: 'avx512bw',
      avx512: 'avx512_vnni',
      amx: 'amx_int8',
    };
    expect(addon().instructionSets()).toEqual([
      'scalar',
      ...Object.keys(needs).filter((name) => flags.includes(needs[name])),
    ]);
  },
);
