import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Queue, Worker } from 'bullmq';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { freePort } from '../../scripts/free-port.js';
import { VERSION } from '../../ts/common/version.js';
import { compare, runWorker } from '../../ts/index.js';
import { expectFailure } from '../support/failure.js';
import { contents, newOutput, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import {
  bucketStore,
  cluster,
  expectLocalBytes,
  folderStore,
  lowbit,
  model,
  network,
  startRedis,
  until,
} from './cluster.js';

const QUEUE = 'lowbit-solves';
const commandFor = (output: string) => [
  'quantize',
  model,
  '-o',
  output,
  '--calibration',
  SAMPLE_TEXT,
  ...'--samples 8 --seq-len 128'.split(' '),
];

/** One that answers as `answer` does. */
function impostor(pool, answer: (job) => Promise<unknown>) {
  const worker = new Worker(QUEUE, answer, { connection: pool.redis.client, name: 'impostor' }).on(
    'error',
    () => {},
  );
  onTestFinished(() => worker.close(true));
}

describe('a job on workers', () => {
  it.each([
    [1, 'folder'],
    [3, 'folder'],
    [2, 'bucket'],
  ])(
    'has the local bytes with %d of them and a %s, shows their shares and leaves nothing',
    async (count, kind) => {
      const pool = await cluster(kind === 'bucket' ? await bucketStore() : undefined);
      const workers = await Promise.all(Array.from({ length: count }, () => pool.worker()));
      const job = pool.quantize();
      await pool.expectFinished(job);
      expect([(await job).warnings, pool.notices, await pool.redis.tickets()]).toEqual([[], [], []]);
      expect(pool.seen.workers).toHaveLength(count);
      expect(pool.seen.workers.reduce((sum, { share }) => sum + share, 0)).toBeCloseTo(1);
      const logs = workers.map(({ log }) => log).join('');
      expect(['a solve', 'a pass', 'a tile'].map((text) => logs.includes(text))).toEqual([
        true,
        count > 1,
        count > 1,
      ]);
    },
  );

  it('sends experts, the measurements for a size, and the entries of a comparison', async () => {
    const pool = await cluster();
    await Promise.all([pool.worker(), pool.worker()]);
    const tasks = () => pool.seen.workers.reduce((sum, own) => sum + own.tasks, 0);
    const mixture = writeLayout(tempFolder(), 'mixtral');
    expect(contents((await pool.quantize({}, mixture)).output)).toEqual(
      contents((await quantizeTiny(mixture)).output),
    );

    const sized = { size: '5bpw', samples: 2 };
    let whileMeasuring = 0;
    const onProgress = ({ stage, workers }) =>
      stage !== 'quantize' && (whileMeasuring = Math.max(whileMeasuring, workers?.length ?? 0));
    const shallow = tinyModel('llama', { num_hidden_layers: 1 });
    expect(contents((await pool.quantize({ ...sized, onProgress }, shallow)).output)).toEqual(
      contents((await quantizeTiny(shallow, sized)).output),
    );
    expect(whileMeasuring).toBe(2);

    pool.seen.workers = [];
    const terms = {
      model: shallow,
      recipes: ['gptq'],
      text: SAMPLE_TEXT,
      calibration: SAMPLE_TEXT,
      samples: 2,
      seqLen: 64,
      windows: 1,
      context: 64,
      threads: 1,
    };
    const watch = ({ workers }: any) => (pool.seen.workers = workers ?? pool.seen.workers);
    const shared = await compare({
      ...terms,
      ...pool.options,
      output: `${newOutput()}.html`,
      onProgress: watch,
    });
    expect(shared.rows[0].klDivergence).toBe(
      (await compare({ ...terms, output: `${newOutput()}.html` })).rows[0].klDivergence,
    );
    expect([tasks() >= 7, await pool.store.list()]).toEqual([true, []]);
  });

  it('has a worker fetch a Hessian once for the layers that read it', async () => {
    const pool = await cluster();
    await pool.worker();
    const [width, inner] = [256, 32];
    const narrow = tinyModel('llama', {
      hidden_size: width,
      intermediate_size: inner,
      num_attention_heads: 2,
      num_key_value_heads: 2,
      head_dim: 16,
      num_hidden_layers: 1,
    });
    const floats = { weights: { format: 'float' } };
    await pool.quantize({ recipe: { extends: 'gptq', head: floats, embedding: floats } }, narrow);
    // Five layers read two wide inputs.
    const hessians = (pool.seen.workers[0].fetchedBytes - 7 * 4 * width * inner) / (2 * width ** 2);
    expect(Math.round(hessians)).toBe(2);
  });

  it('keeps two users apart', async () => {
    const pool = await cluster();
    await Promise.all([pool.worker(), pool.worker()]);
    const [mine, theirs] = [pool.quantize(), pool.quantize({ seed: 7, recipe: 'dgq' })];
    expect(contents((await theirs).output)).toEqual(
      contents((await quantizeTiny(model, { seed: 7, recipe: 'dgq' })).output),
    );
    await pool.expectFinished(mine);
  });

  it('says that there is no worker, and waits for one', async () => {
    const pool = await cluster();
    const job = pool.quantize();
    await until(async () => pool.noticed('No worker is connected') && (await pool.redis.count('wait')) > 0);
    const stopping = new AbortController();
    const working = runWorker({ ...pool.options, threads: 1, signal: stopping.signal });
    await pool.expectFinished(job).finally(() => stopping.abort());
    await working;
  });

  it('takes its tasks and objects back when it is aborted', async () => {
    const pool = await cluster();
    const stopping = new AbortController();
    const job = pool.quantize({ signal: stopping.signal });
    await until(async () => (await pool.redis.count('wait')) > 0);
    stopping.abort(new Error('enough'));
    await expect(job).rejects.toThrow('enough');
    expect([await pool.store.list(), await pool.redis.tickets()]).toEqual([[], []]);
  });
});

describe('nothing is lost', () => {
  it.each(['SIGKILL', 'SIGSTOP', 'SIGTERM'] as const)('if a worker gets %s in a task', async (signal) => {
    const pool = await cluster();
    const first = await pool.worker();
    const job = pool.quantize();
    await pool.freezeInTask(first);
    first.child.kill(signal);
    if (signal === 'SIGTERM') await Promise.all([once(first.child, 'exit'), first.child.kill('SIGCONT')]);
    await pool.worker();
    await pool.expectFinished(job);
    if (signal !== 'SIGSTOP') return;
    // It wakes up after the job has ended, and must leave nothing either.
    const before = first.log;
    first.child.kill('SIGCONT');
    await until(() => first.log !== before);
    expect(await pool.store.list()).toEqual([]);
  });

  it('if a worker hangs but keeps its lease', async () => {
    const pool = await cluster();
    impostor(pool, () => new Promise(() => {}));
    const job = pool.quantize();
    await until(async () => (await pool.redis.count('active')) > 0);
    await pool.worker();
    await pool.expectFinished(job);
  });

  it('if Redis restarts and has forgotten everything', async () => {
    const pool = await cluster();
    const worker = await pool.worker();
    const job = pool.quantize();
    await pool.freezeInTask(worker);
    await pool.redis.stop();
    worker.child.kill('SIGCONT');
    await until(() => pool.noticed('Lost Redis'));
    await pool.redis.start();
    await pool.expectFinished(job);
    expect([pool.noticed('is back'), worker.log]).toEqual([true, expect.stringContaining('Lost Redis')]);
  });

  it("if the only worker's network drops for longer than its lease", async ({ skip }) => {
    skip(network.machines.length === 0, 'network namespaces need root and iproute2');
    const pool = await cluster(await bucketStore());
    const worker = await pool.worker();
    const job = pool.quantize();
    await pool.freezeInTask(worker);
    worker.machine.plug(false);
    onTestFinished(() => worker.machine.plug(true));
    worker.child.kill('SIGCONT');
    await until(() => worker.log.includes('Lost the store'));
    worker.machine.plug(true);
    await pool.expectFinished(job);
  });

  it.each(['folder', 'bucket'])('if the requests in a %s are damaged', async (kind) => {
    const pool = await cluster(kind === 'bucket' ? await bucketStore() : undefined);
    const job = pool.quantize();
    await until(async () => (await pool.redis.count('wait')) > 0);
    for (const key of await pool.store.list()) await pool.store.write(key, 'damaged');
    await pool.worker();
    await pool.expectFinished(job);
    expect(pool.noticed('is damaged in')).toBe(true);
  });

  it('if a result is damaged, and the coordinator is killed and started again', async () => {
    const pool = await cluster();
    const output = newOutput();
    const first = lowbit([...commandFor(output), ...pool.flags]);
    await until(async () => (await pool.redis.count('wait')) > 0);
    first.child.kill('SIGSTOP');
    const requests = await pool.store.list();
    const worker = await pool.worker();
    await until(() => worker.log.includes('Finished a solve'));
    for (const key of await pool.store.list())
      if (!requests.includes(key)) await pool.store.write(key, 'damaged');
    first.child.kill('SIGCONT');
    await until(() => first.log.includes('is damaged in'));

    await pool.freezeInTask(worker);
    await first.end();
    expect(await pool.store.list()).not.toEqual([]);
    const second = lowbit([...commandFor(output), ...pool.flags]);
    worker.child.kill('SIGCONT');
    expect([await once(second.child, 'exit'), second.log]).toMatchObject({ 0: [0, null] });
    await pool.expectFinished(Promise.resolve({ output }));
  });

  it('if the workers fail a calibration pass, which is then done here', async () => {
    const pool = await cluster();
    const workers = await Promise.all([pool.worker(), pool.worker()]);
    for (const { child } of workers) child.kill('SIGSTOP');
    const job = pool.quantize();
    const kinds = async () =>
      Promise.all(
        (await pool.redis.tickets()).map((key) => pool.redis.client.hget(key, 'name').catch(() => '')),
      );
    while (!(await kinds()).includes('pass')) {
      workers[0].child.kill('SIGCONT');
      await new Promise((resolve) => setTimeout(resolve, 1));
      workers[0].child.kill('SIGSTOP');
    }
    for (const key of await pool.store.list()) await pool.store.write(key, 'damaged');
    for (const { child } of workers) child.kill('SIGCONT');
    await pool.expectFinished(job);
    expect(pool.noticed('is done here instead')).toBe(true);
  });
});

describe('a job ends with the cause', () => {
  it('if a solve always fails', async () => {
    const pool = await cluster();
    await pool.worker(['--queue', pool.redis.url, '--store', tempFolder()]);
    await expectFailure(
      pool.quantize(),
      'QUEUE_FAILED',
      'failed 5 times',
      'is missing',
      'Has it the same store?',
    );
    expect([await pool.store.list(), await pool.redis.tickets()]).toEqual([[], []]);
  });

  it('if every worker refuses its version', async () => {
    const pool = await cluster();
    await pool.worker();
    const add = Queue.prototype.add;
    vi.spyOn(Queue.prototype, 'add').mockImplementation(function (name, ticket, options) {
      return add.call(this, name, { ...ticket, version: '0.0.0-other' }, options);
    });
    onTestFinished(() => void vi.restoreAllMocks());
    await expectFailure(
      pool.quantize(),
      'QUEUE_FAILED',
      'refused the job',
      `it has lowbit ${VERSION}, and the job is of 0.0.0-other`,
    );
  });

  it("if a worker's answers are nonsense", async () => {
    const pool = await cluster();
    impostor(pool, async () => ({ result: '../../etc/passwd' }));
    await expectFailure(pool.quantize(), 'QUEUE_FAILED', 'their answer is not valid');
  });

  it('if its queue or store cannot be used', async () => {
    const pool = await cluster(await bucketStore());
    const closed = `redis://:hush@127.0.0.1:${await freePort()}`;
    const error = await expectFailure(
      pool.quantize({ queue: closed }),
      'QUEUE_FAILED',
      'Cannot use Redis at 127.0.0.1',
      'ECONNREFUSED',
    );
    expect(error.stack).not.toContain('hush');
    await expectFailure(pool.quantize({ queue: 'http://127.0.0.1' }), 'INVALID_ARGUMENT', 'redis://');
    await expectFailure(pool.quantize({ store: undefined }), 'INVALID_ARGUMENT', '--store');
    await expectFailure(
      pool.quantize({ store: 's3://absent' }),
      'QUEUE_FAILED',
      'Cannot use the store s3://absent',
    );
    await expectFailure(pool.quantize({ store: join(tempFolder(), 'absent') }), 'IO_FAILED', 'absent');
    vi.stubEnv('AWS_SECRET_ACCESS_KEY', 'wrong');
    onTestFinished(() => void vi.unstubAllEnvs());
    await expectFailure(pool.quantize(), 'QUEUE_FAILED', 'signature');
  });
});

describe('a worker', () => {
  it('reads nothing outside its store, and outlives messages that are not valid', async () => {
    const pool = await cluster();
    const worker = await pool.worker();
    const queue = new Queue(QUEUE, { connection: pool.redis.client });
    const [batch, request] = [
      `${'a'.repeat(16)}-${'b'.repeat(16)}`,
      '44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a',
    ];
    // That is the hash of {}, so only the link can be why it is refused.
    const outside = join(tempFolder(), 'outside');
    writeFileSync(outside, '{}');
    const link = join(pool.store.place, `${batch}-${request}`);
    symlinkSync(outside, link);
    const ticket = { version: VERSION, kind: 'solve', kernels: 'scalar', batch, request };
    for (const [data, reason] of [
      [ticket, 'is missing'],
      [{ ...ticket, batch: '../..' }, 'not valid'],
      [{ ...ticket, request: outside }, 'not valid'],
      [{ ...ticket, kind: 'eval' }, 'not valid'],
      ['process.exit()', 'not valid'],
    ] as const) {
      const { id } = await queue.add('solve', data);
      await until(async () => (await queue.getJob(id!)).finishedOn);
      expect((await queue.getJob(id!)).returnvalue.message).toContain(reason);
    }
    rmSync(link);
    await pool.expectFinished(pool.quantize());
    await worker.end('SIGTERM');
    expect(worker.child.exitCode).toBe(0);
  });

  it('and its job use a password and TLS, and show or save no secret', async () => {
    const folder = tempFolder();
    const [key, certificate] = [join(folder, 'key'), join(folder, 'certificate')];
    const subject = ['-subj', '/CN=test', '-addext', `subjectAltName=IP:${network.address}`];
    execFileSync(
      'openssl',
      [
        ...'req -x509 -newkey rsa:2048 -nodes -days 1'.split(' '),
        ...subject,
        '-keyout',
        key,
        '-out',
        certificate,
      ],
      { stdio: 'ignore' },
    );
    const [port, password] = [await freePort(), 'hush/h@sh'];
    await startRedis([
      '--requirepass',
      password,
      '--tls-port',
      `${port}`,
      '--tls-cert-file',
      certificate,
      '--tls-key-file',
      key,
      '--tls-auth-clients',
      'no',
    ]);
    const flagsWith = (user: string) => [
      '--queue',
      `rediss://${user}${network.address}:${port}`,
      '--store',
      store.place,
    ];
    const [store, output, env] = [folderStore(), newOutput(), { NODE_EXTRA_CA_CERTS: certificate }];

    const runs = [
      lowbit(['worker', ...flagsWith(':hush-wrong@')], { env }),
      lowbit(['worker', ...flagsWith('')], { env }),
      lowbit(['worker', ...flagsWith(`:${encodeURIComponent(password)}@`)]),
      lowbit([...commandFor(output), ...flagsWith(`:${encodeURIComponent(password)}@`)], { env }),
    ];
    const worker = lowbit(['worker', ...flagsWith('')], { env: { ...env, LOWBIT_REDIS_PASSWORD: password } });
    const codes = await Promise.all(runs.map(async ({ child }) => (await once(child, 'close'))[0]));
    expect(runs.map(({ log }) => log)).toEqual(
      ['WRONGPASS', 'NOAUTH', 'self-signed', ''].map((text) => expect.stringContaining(text)),
    );
    expect(codes).toEqual([1, 1, 1, 0]);
    await expectLocalBytes(output);
    const saved = readdirSync(output).map((name) => readFileSync(join(output, name), 'latin1'));
    expect([...runs.map(({ log }) => log), worker.log, ...saved].join()).not.toContain('hush');
    expect(readdirSync(dirname(output))).toEqual(['out']);
  });
});
