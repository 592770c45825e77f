// Times a job on one and on two workers of one thread, and works out from that where more stop helping on Llama-3-70B.
// Usage: npm run bench:workers -- SECONDS, which is what a decoder layer takes in `bench:large -- 70b`. It needs redis-server.
// The store is a folder in TMPDIR.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { table } from '../dist/cli/reports.js';
import { sumOf } from '../dist/common/numbers.js';
import { quantize, type WorkerShare } from '../dist/index.js';
import { withEngine } from '../dist/native/engine.js';
import { withScope } from '../dist/native/memory.js';
import { measureRates } from '../dist/pipeline/rates.js';
import { fillArray, putArray } from '../dist/workers/arrays.js';
import { Objects } from '../dist/workers/objects.js';
import { openStore } from '../dist/workers/store.js';
import { freePort } from '../scripts/free-port.js';
import { LETTERS, randomText, writeLlama } from './generated-checkpoint.js';
import { type LayerShape, trafficOf } from './worker-traffic.js';

const DEPTH = 4;
const SHAPE: LayerShape = { width: 1024, inner: 4096, keyWidth: 1024, tokens: 64 * 512, floatBytes: 4 };
const LARGE: LayerShape = { width: 8192, inner: 28_672, keyWidth: 1024, tokens: 2 * 28_672, floatBytes: 2 };
/** Bytes a second, of a store on 10 and on 100 Gbit/s. */
const STORE_RATES = [1.25e9, 12.5e9];

const layerSeconds = Number(process.argv[2]);
if (!(layerSeconds > 0)) throw new Error("Expected the seconds of one of Llama-3-70B's layers.");
const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
const [model, calibration, store] = ['floats', 'text.txt', 'store'].map((name) => join(folder, name)) as [
  string,
  string,
  string,
];
const port = await freePort();
const queue = `redis://127.0.0.1:${port}`;
const children: ChildProcess[] = [];
const gigabytes = (bytes: number): string => (bytes / 1e9).toFixed(1);

/** Once it has said something. */
async function start(command: string, ...args: string[]): Promise<void> {
  const child = spawn(command, args);
  children.push(child);
  await Promise.race([once(child.stdout.resume(), 'data'), once(child.stderr.resume(), 'data')]);
  await sleep(500);
}

async function timeJob(samples: number): Promise<{ seconds: number; own: number; bytes: number }> {
  const output = join(folder, 'packed');
  let shares: WorkerShare[] = [];
  const [begun, used] = [performance.now(), process.cpuUsage()];
  await quantize({
    model,
    output,
    calibration,
    samples,
    threads: 1,
    queue,
    store,
    onProgress: ({ workers }) => (shares = workers ?? shares),
  });
  const [seconds, { user, system }] = [(performance.now() - begun) / 1000, process.cpuUsage(used)];
  await rm(output, { recursive: true });
  return {
    seconds,
    own: (user + system) / 1e6,
    bytes: sumOf(shares, ({ fetchedBytes, storedBytes }) => fetchedBytes + storedBytes),
  };
}

/** The seconds of a byte on its way to or from the store. */
function timeTransfer(): Promise<number> {
  return withScope(async (scope) => {
    const objects = new Objects(await openStore(store), 'timed', {
      signal: new AbortController().signal,
      notify: () => {},
    });
    const matrix = scope.spreadMatrix(2 ** 15, 2 ** 13);
    for (let row = 0; row < matrix.rows; row++)
      matrix.rowRange(row, 1).write(new Float32Array(matrix.columns).fill(row));
    const begun = performance.now();
    await fillArray(objects, await putArray(objects, matrix), matrix);
    return (performance.now() - begun) / 1000 / (objects.storedBytes + objects.fetchedBytes);
  });
}

try {
  const sizes = {
    hidden_size: SHAPE.width,
    intermediate_size: SHAPE.inner,
    num_attention_heads: 16,
    num_hidden_layers: DEPTH,
  };
  await writeLlama(model, { model_type: 'llama', vocab_size: 1024, ...sizes }, LETTERS);
  await Promise.all([writeFile(calibration, randomText()), mkdir(store)]);
  await start('redis-server', '--bind', '127.0.0.1', '--port', String(port), '--save', '');
  const rows = [['workers', 'windows', 'seconds', "coordinator's CPU seconds", "workers' GB"]];
  for (const workers of [1, 2]) {
    await start(
      process.execPath,
      join(import.meta.dirname, '../dist/cli/main.js'),
      'worker',
      '--queue',
      queue,
      '--store',
      store,
      '--threads',
      '1',
    );
    for (const samples of [2, SHAPE.tokens / 512]) {
      const { seconds, own, bytes } = await timeJob(samples);
      rows.push([String(workers), String(samples), seconds.toFixed(1), own.toFixed(1), gigabytes(bytes)]);
      console.error(rows.at(-1)!.join(', '));
    }
  }
  console.log(table(rows));

  const secondsPerByte = await timeTransfer();
  console.log(`The coordinator moves ${(1e-9 / secondsPerByte).toFixed(2)} GB a second.`);
  console.log(
    `By count, two workers move ${gigabytes(trafficOf(SHAPE, 2).workers)} GB for a layer whose passes are shared.`,
  );
  const { precise } = await withEngine({ device: 'cpu' }, (engine) => measureRates({ engine }, []));
  // Every worker factors each Hessian itself, and twice if its layer is corrected.
  const factoring = (4 * LARGE.width ** 3 + 2 * LARGE.inner ** 3) / 3 / precise;
  const projected = [8, 32, 128].map((workers) => {
    const moved = trafficOf(LARGE, workers);
    const parts = [(layerSeconds - factoring) / workers, factoring, secondsPerByte * moved.coordinator];
    const gains = STORE_RATES.map((rate) => layerSeconds / (sumOf(parts, Number) + moved.workers / rate));
    return [
      String(workers),
      ...parts.map((part) => part.toFixed(0)),
      gigabytes(moved.coordinator),
      gigabytes(moved.workers),
      ...gains.map((gain) => gain.toFixed(1)),
    ];
  });
  console.log(
    table([
      [
        'workers',
        'shared s',
        'factoring s',
        'coordinator s',
        'its GB',
        "workers' GB",
        'gain at 10 Gbit/s',
        'at 100',
      ],
      ...projected,
    ]),
  );
} finally {
  for (const child of children) child.kill('SIGKILL');
  await rm(folder, { recursive: true, force: true });
}
