// A real Redis, a real S3 server and workers in processes of their own, all ended with their test.
import { type ChildProcess, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { CreateBucketCommand, ListObjectsV2Command, PutObjectCommand, S3Client } from '@aws-sdk/client-s3';
import { Redis } from 'ioredis';
import { afterAll, expect, onTestFinished, vi } from 'vitest';
import { condaEnv } from '../../scripts/conda-env.js';
import { freePort } from '../../scripts/free-port.js';
import { contents, quantizeTiny, tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';
import { type Machine, makeNetwork } from './network.js';

const MAIN = join(import.meta.dirname, '../../dist/cli/main.js');
const KEYS = { accessKey: 'tester', secretKey: 'not-to-be-logged' };

export const network = makeNetwork();
afterAll(() => network.remove());
Object.assign(process.env, {
  LOWBIT_LEASE_SECONDS: '1',
  AWS_ACCESS_KEY_ID: KEYS.accessKey,
  AWS_SECRET_ACCESS_KEY: KEYS.secretKey,
  AWS_EC2_METADATA_DISABLED: 'true',
});

export const until = (check: () => unknown) => vi.waitUntil(check, { timeout: 60_000, interval: 10 });

async function end(child: ChildProcess, signal: NodeJS.Signals = 'SIGKILL') {
  if (child.exitCode === null && child.signalCode === null)
    await Promise.all([once(child, 'exit'), child.kill(signal)]);
}

function launch([command, ...args]: string[], env = {}) {
  const child = spawn(command, args, { env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] });
  const started = { child, log: '', end: (signal?: NodeJS.Signals) => end(child, signal) };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (started.log += text));
  return started;
}

export function lowbit(args: string[], { machine, env }: { machine?: Machine; env?: object } = {}) {
  const started = launch(
    [...(machine?.prefix ?? []), process.execPath, MAIN, ...args, '--threads', '1'],
    env,
  );
  onTestFinished(() => started.end());
  return started;
}

/** It keeps nothing on the disk, so a restart forgets all. `client` needs no password. */
export async function startRedis(settings: string[] = []) {
  const [port, socket] = [await freePort(), join(tempFolder(), 'socket')];
  const command = [
    'redis-server',
    '--bind',
    network.address,
    '--port',
    `${port}`,
    '--unixsocket',
    socket,
    '--save',
    '',
    '--protected-mode',
    'no',
    ...settings,
  ];
  let server;
  const start = async () => {
    server = launch(command);
    await until(() => /ready to accept/i.test(server.log));
  };
  await start();
  const client = new Redis({ path: socket, lazyConnect: true, maxRetriesPerRequest: null }).on(
    'error',
    () => {},
  );
  onTestFinished(() => (client.disconnect(), server.end()));
  return {
    port,
    url: `redis://${network.address}:${port}`,
    client,
    start,
    stop: () => server.end(),
    count: (list: 'wait' | 'active') => client.llen(`bull:lowbit-solves:${list}`),
    tickets: async () => (await client.keys('*')).filter((key) => /[\da-f]{16}-[\da-f]{16}/.test(key)),
  };
}

export function folderStore() {
  const place = tempFolder();
  return {
    place,
    list: async () => readdirSync(place),
    write: async (key: string, text: string) => writeFileSync(join(place, key), text),
  };
}

let s3: Promise<S3Client> | undefined;
let weed: ReturnType<typeof launch> | undefined;
afterAll(() => weed?.end());

/** SeaweedFS, from conda-forge. */
async function startS3() {
  const folder = tempFolder();
  const config = join(folder, 's3.json');
  writeFileSync(
    config,
    JSON.stringify({ identities: [{ name: 'tester', credentials: [KEYS], actions: ['Admin'] }] }),
  );
  const ports: Record<string, number> = {};
  for (const part of ['master', 'volume', 'filer', 's3'])
    for (const name of [`${part}.port`, `${part}.port.grpc`]) ports[name] = await freePort();
  weed = launch([
    join(condaEnv('seaweedfs', 'seaweedfs=4.18'), 'bin/weed'),
    ...`server -s3 -ip=127.0.0.1 -s3.ip.bind=${network.address} -s3.port.iceberg=0 -master.telemetry=false`.split(
      ' ',
    ),
    '-master.volumeSizeLimitMB=256',
    '-volume.max=64',
    '-volume.minFreeSpace=0',
    `-dir=${folder}`,
    `-s3.config=${config}`,
    ...Object.entries(ports).map(([name, port]) => `-${name}=${port}`),
  ]);
  process.env.AWS_ENDPOINT_URL = `http://${network.address}:${ports['s3.port']}`;
  const client = new S3Client({ forcePathStyle: true, region: 'us-east-1' });
  await vi.waitFor(() => client.send(new CreateBucketCommand({ Bucket: 'bucket' })), {
    timeout: 120_000,
    interval: 200,
  });
  // After the first write, it takes no other until it has made more volumes.
  await client.send(new PutObjectCommand({ Bucket: 'bucket', Key: 'first', Body: randomBytes(2 ** 20) }));
  await until(() => weed!.log.includes('volume:7 collection:bucket'));
  return client;
}

let prefixes = 0;

export async function bucketStore() {
  const client = await (s3 ??= startS3());
  const Prefix = `jobs/${prefixes++}/`;
  return {
    place: `s3://bucket/${Prefix}`,
    list: async () =>
      ((await client.send(new ListObjectsV2Command({ Bucket: 'bucket', Prefix }))).Contents ?? []).map(
        ({ Key }) => Key!.slice(Prefix.length),
      ),
    write: (key: string, Body: string) =>
      client.send(new PutObjectCommand({ Bucket: 'bucket', Key: Prefix + key, Body })),
  };
}

export const model = tinyModel('llama', { num_hidden_layers: 3 });

let local: Promise<any> | undefined;

export async function expectLocalBytes(output: string) {
  expect(contents(output)).toEqual(contents((await (local ??= quantizeTiny(model))).output));
}

export async function cluster(given?: Awaited<ReturnType<typeof bucketStore>>) {
  const [redis, store] = [await startRedis(), given ?? folderStore()];
  const flags = ['--queue', redis.url, '--store', store.place];
  const options = { queue: redis.url, store: store.place };
  const notices: string[] = [];
  const seen = { workers: [] as any[] };
  const onProgress = ({ notice, workers }) => (notice ? notices.push(notice) : (seen.workers = workers));
  let workers = 0;
  return {
    redis,
    store,
    flags,
    options,
    notices,
    seen,
    noticed: (text: string) => notices.some((notice) => notice.includes(text)),

    /** In a namespace of its own where there are any. */
    async worker(own = flags) {
      const machine = network.machines[workers++ % 2];
      const worker = lowbit(['worker', ...own], { machine });
      await until(async () => String(await redis.client.client('LIST')).includes(`.${worker.child.pid} `));
      return Object.assign(worker, { machine });
    },

    quantize(more = {}, source = model) {
      const stopping = new AbortController();
      const job = quantizeTiny(source, { ...options, onProgress, signal: stopping.signal, ...more });
      job.catch(() => {});
      onTestFinished(
        () => (
          stopping.abort(),
          job.then(
            () => {},
            () => {},
          )
        ),
      );
      return job;
    },

    /** Lets the only worker run by fits and starts, and leaves it stopped while it holds a task. */
    async freezeInTask({ child }: { child: ChildProcess }) {
      for (;;) {
        child.kill('SIGSTOP');
        await sleep(30);
        if ((await redis.count('active')) > 0) return;
        child.kill('SIGCONT');
        await sleep(1);
      }
    },

    async expectFinished(job: Promise<{ output: string }>) {
      await expectLocalBytes((await job).output);
      await until(async () => (await store.list()).length === 0);
    },
  };
}
