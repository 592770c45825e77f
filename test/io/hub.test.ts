import { mkdirSync, readdirSync, readFileSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import { proxyFor, readHubSettings } from '../../ts/io/hub-settings.js';
import { tempFolder } from '../support/temp.js';
import { expectFailure } from '../support/failure.js';
import { folderOf, readAll, vectorsOf } from './folders.js';
import { etagOf, mockHub, mockProxy } from './mock-hub.js';

const VALUES = Buffer.from(Array.from({ length: 300_000 }, (_, i) => i % 251));
const SHARD = vectorsOf({ a: VALUES });
const PARTIAL = `${etagOf('.safetensors', SHARD)}.lowbit-stopped.incomplete`;
const NEEDED = {
  'config.json': { model_type: 'llama' },
  'model.safetensors.index.json': { weight_map: { a: 'part #1.safetensors', b: 'two.safetensors' } },
  'part #1.safetensors': SHARD,
  'two.safetensors': vectorsOf({ b: [7] }),
  'tokenizer.json': '{}',
  'chat_template.jinja': 'template',
};
const UNNEEDED = { 'consolidated.safetensors': 'x', 'pytorch_model.bin': 'x', 'onnx/config.json': 'x' };

// The waits between attempts are recorded, and take no time.
const waits = vi.hoisted(() => [] as number[]);
vi.mock('node:timers/promises', async (original) => ({
  ...(await original<object>()),
  setTimeout: async (wait: number, value: unknown) => (waits.push(wait), value),
}));

let hub, home, repository;

beforeEach(async () => {
  for (const name of Object.keys(process.env)) {
    if (/^(HF_|HUGGING_?FACE_|TRANSFORMERS_|XDG_CACHE)|_proxy$/i.test(name)) vi.stubEnv(name, undefined);
  }
  hub = await mockHub({ ...NEEDED, ...UNNEEDED });
  home = tempFolder();
  repository = join(home, 'hub', 'models--owner--model');
  vi.stubEnv('HF_HOME', home);
  vi.stubEnv('HF_ENDPOINT', `${hub.url}/`);
});
afterEach(() => vi.unstubAllEnvs());

const open = (options?) => Checkpoint.open('owner/model', options);
const isShard = ({ host, url }) => host === 'storage' && url.includes('part');
const expectWhole = async (checkpoint) => expect((await readAll(checkpoint, 'a')).equals(VALUES)).toBe(true);

function answerShard(answer) {
  hub.intercept = (request, response) => isShard(request) && answer(response, request) !== false;
}

/** But for the start that a later run takes up. */
function expectNoTraceOfShard() {
  const names = readdirSync(repository, { recursive: true })
    .filter((name) => name !== `blobs/${PARTIAL}`)
    .join();
  for (const trace of [etagOf('.safetensors', SHARD), 'part #1', 'incomplete'])
    expect(names).not.toContain(trace);
}

describe('the cache', () => {
  test("gets only the needed files, in the layout of Python's client", async () => {
    const reports = [];
    const checkpoint = await open({ onProgress: (report) => reports.push(report) });
    await expectWhole(checkpoint);
    expect(checkpoint.folder).toBe(join(repository, 'snapshots', hub.commit));
    expect(readdirSync(checkpoint.folder).toSorted()).toEqual(Object.keys(NEEDED).toSorted());
    expect(readFileSync(join(repository, 'refs', 'main'), 'utf8')).toBe(hub.commit);
    // From `printf {} | git hash-object --stdin`.
    expect(readlinkSync(join(checkpoint.folder, 'tokenizer.json'))).toBe(
      '../../blobs/9e26dfeeb6e641a33dae4961196235bdb965b21b',
    );
    const total = checkpoint.bytes + '{}template'.length;
    expect([reports[0], reports.at(-1)]).toEqual(
      [0, total].map((done) => ({ stage: 'download', done, total })),
    );
  });

  test('costs one request when warm, and only the changed files after a new commit', async () => {
    await open();
    hub.requests.length = 0;
    await open();
    expect(hub.requests).toHaveLength(1);
    hub.commit = 'b'.repeat(40);
    hub.files['config.json'] = { model_type: 'new' };
    expect((await open()).config).toEqual({ model_type: 'new' });
    expect(hub.requests.filter(({ host }) => host === 'storage')).toEqual([]);
  });

  test('is shared by downloads at once', async () => {
    for (const checkpoint of await Promise.all([open(), open(), open()])) await expectWhole(checkpoint);
    expect(readdirSync(join(repository, 'blobs'))).toHaveLength(Object.keys(NEEDED).length);
  });

  test('keeps revisions apart', async () => {
    await Checkpoint.open('owner/model@refs/pr/1');
    expect(readFileSync(join(repository, 'refs/refs/pr/1'), 'utf8')).toBe(hub.commit);
    await expectFailure(Checkpoint.open('owner/model@v2'), 'NOT_FOUND', 'revision "v2"');
    vi.stubEnv('HF_HUB_OFFLINE', '1');
    await expectWhole(await Checkpoint.open(`owner/model@${hub.commit}`));
    await expectFailure(open(), 'NOT_FOUND', 'HF_HUB_OFFLINE');
  });

  test('serves offline with no request', async () => {
    await open();
    hub.requests.length = 0;
    vi.stubEnv('HF_HUB_OFFLINE', 'True');
    const checkConfig = vi.fn();
    await expectWhole(await open({ checkConfig }));
    expect([hub.requests, checkConfig.mock.calls]).toEqual([[], [[NEEDED['config.json']]]]);
  });

  test('serves when the hub fails, hangs or is gone, but only a whole copy', async () => {
    const { folder } = await open();
    hub.intercept = (_, response) => response.writeHead(503).end();
    await expectWhole(await open());
    vi.stubEnv('HF_HUB_ETAG_TIMEOUT', '0.2');
    hub.intercept = () => true;
    await expectWhole(await open());
    hub.stop();
    await expectWhole(await open());
    rmSync(join(folder, 'two.safetensors'));
    await expectFailure(open(), 'HUB_FAILED', hub.url, 'Check the network');
  });
});

describe('refusals', () => {
  test.each(['./owner/model', '/no/such', 'a/b/c', 'a/b/', '~/a', 'bare', 'a\\b', 'test/absent', 'a/b@../c'])(
    'the path %s is not looked for on the hub',
    async (path) => {
      await expectFailure(Checkpoint.open(path), 'NOT_FOUND', path);
      expect(hub.requests).toEqual([]);
    },
  );

  test('an unknown or gated model says what to do', async () => {
    await expectFailure(Checkpoint.open('owner/other'), 'NOT_FOUND', 'owner/other', 'HF_TOKEN');
    hub.intercept = ({ url }, response) =>
      url.includes('/resolve/') && response.writeHead(401, { 'x-error-code': 'GatedRepo' }).end();
    await expectFailure(open(), 'HUB_FAILED', 'gated', `${hub.url}/owner/model`, 'HF_TOKEN');
  });

  test('come before weights are fetched', async () => {
    await expect(open({ checkConfig: () => JSON.parse('') })).rejects.toThrow(SyntaxError);
    delete hub.files['two.safetensors'];
    await expectFailure(open(), 'INVALID_CHECKPOINT', 'two.safetensors');
    hub.files = { 'config.json': {}, 'pytorch_model.bin': 'x' };
    await expectFailure(open(), 'UNSUPPORTED_MODEL', 'owner/model', 'pytorch_model.bin');
    expect(hub.requests.filter(({ url }) => /\.(bin|safetensors)$/.test(url))).toEqual([]);
  });

  test('a commit or ETag that is no file name is not written', async () => {
    hub.intercept = ({ method }, response) =>
      method === 'HEAD' && response.writeHead(200, { etag: '../x', 'content-length': 1 }).end();
    await expectFailure(open(), 'HUB_FAILED', 'ETag');
    hub.commit = '../x';
    await expectFailure(open(), 'HUB_FAILED', 'commit');
    expect(readdirSync(home)).toEqual([]);
  });
});

describe('a broken download', () => {
  const sendStart = (response, then?) =>
    response.writeHead(200, { 'content-length': SHARD.length }).write(SHARD.subarray(0, 1000), then);

  test.each([true, false])('is taken up again (the server knows ranges: %s)', async (ranges) => {
    answerShard((response, { headers }) => {
      if (headers.range) return ranges ? false : response.end(SHARD);
      sendStart(response, () => setTimeout(() => response.destroy(), 100));
    });
    await expectWhole(await open());
    expect(hub.requests.filter(isShard).at(-1).headers.range).toBe('bytes=1000-');
  });

  test.each([
    ['wrong bytes', (response) => response.end(Buffer.alloc(SHARD.length)), 'expected the hash'],
    ['too many bytes', (response) => response.end(Buffer.concat([SHARD, SHARD])), 'got more'],
    ['too few bytes', (response) => response.end(SHARD.subarray(0, 1000)), 'after 1000 of'],
    ['a stall', (response) => void sendStart(response), 'no answer'],
    ['a server error', (response) => response.writeHead(500).end(), 'HTTP 500'],
    [
      'too long a wait',
      (response) => response.writeHead(429, { 'retry-after': 9999 }).end(),
      'asks to wait 9999 s',
    ],
  ])('with %s leaves nothing bad behind', async (name, answer, cause) => {
    if (name === 'a stall') vi.stubEnv('HF_HUB_DOWNLOAD_TIMEOUT', '0.3');
    answerShard(answer);
    await expectFailure(open(), 'HUB_FAILED', 'part%20%231', cause);
    expectNoTraceOfShard();
    hub.intercept = () => false;
    await expectWhole(await open());
  });

  test('stops at the signal', async () => {
    const controller = new AbortController();
    answerShard((response) => void sendStart(response));
    const onProgress = ({ done }) => done >= 1000 && controller.abort('stop');
    await expect(open({ signal: controller.signal, onProgress })).rejects.toBe('stop');
    expectNoTraceOfShard();
    expect(readFileSync(join(repository, 'blobs', PARTIAL))).toEqual(SHARD.subarray(0, 1000));
  });

  test.each([
    ['stopped', PARTIAL, SHARD.subarray(0, 5000), ['bytes=5000-']],
    ['killed', PARTIAL.replace('stopped', '1234abcd'), SHARD.subarray(0, 7000), ['bytes=7000-']],
    ['stopped at its last byte', PARTIAL, SHARD, []],
    ['damaged', PARTIAL, Buffer.alloc(5000), ['bytes=5000-', undefined]],
  ])('that was %s in an earlier run is completed', async (_, name, start, ranges) => {
    mkdirSync(join(repository, 'blobs'), { recursive: true });
    writeFileSync(join(repository, 'blobs', name), start);
    const reports = [];
    await expectWhole(await open({ onProgress: (report) => reports.push(report) }));
    expect(hub.requests.filter(isShard).map(({ headers }) => headers.range)).toEqual(ranges);
    expect(readdirSync(join(repository, 'blobs')).join()).not.toContain('incomplete');
    expect(reports.at(-1).done).toBe(reports.at(-1).total);
  });

  test('does not disturb another of the same file', async () => {
    for (const checkpoint of await Promise.all([open(), open(), open()])) await expectWhole(checkpoint);
  });
});

describe('a busy hub', () => {
  const answerAll = (status: number, headers = {}) =>
    (hub.intercept = (_, response) => response.writeHead(status, headers).end());

  beforeEach(() => void (waits.length = 0));

  test('is asked again for the list, for a file and for its bytes', async () => {
    const refused = new Set();
    hub.intercept = ({ host, method, url }, response) => {
      const kind = `${host} ${method} ${url.startsWith('/api')}`;
      return (
        !refused.has(kind) &&
        refused.add(kind) &&
        response.writeHead([429, 500, 502, 503][refused.size % 4]).end()
      );
    };
    await expectWhole(await open());
    expect([refused.size, waits.length]).toEqual([4, 4]);
  });

  test('is given twice as long each time, five times', async () => {
    answerAll(503);
    await expectFailure(open(), 'HUB_FAILED', 'HTTP 503');
    expect(waits.map((wait) => Math.floor(Math.log2(wait / 250)))).toEqual([0, 1, 2, 3, 4]);
  });

  test.each([
    () => ({ 'retry-after': '60' }),
    () => ({ 'retry-after': new Date(Date.now() + 60_000).toUTCString() }),
    () => ({ ratelimit: '"api";r=0;t=60' }),
  ])('is given the minute that it asks for: %#', async (headers) => {
    answerAll(429, headers());
    await expectFailure(open(), 'HUB_FAILED', 'HTTP 429');
    expect(Math.round(waits[0] / 60_000)).toBe(1);
  });
});

test('an adapter comes with its base, and opens offline afterwards', async () => {
  const base = folderOf({ 'config.json': {}, 'model.safetensors': SHARD });
  hub.files = {
    'adapter_config.json': { base_model_name_or_path: base },
    'adapter_model.safetensors': vectorsOf({ b: [7] }),
    'tokenizer.json': '{}',
    'additional_chat_templates/tool_use.jinja': 'tools',
  };
  for (const offline of ['', '1']) {
    vi.stubEnv('HF_HUB_OFFLINE', offline);
    const checkpoint = await open();
    await expectWhole(checkpoint);
    expect([[...checkpoint.adapter.tensors.keys()], [...checkpoint.companions.keys()]]).toEqual([
      ['b'],
      ['tokenizer.json', 'additional_chat_templates/tool_use.jinja'],
    ]);
  }
});

test('HF_HUB_DISABLE_IMPLICIT_TOKEN keeps the token at home', async () => {
  vi.stubEnv('HF_TOKEN', 'secret');
  vi.stubEnv('HF_HUB_DISABLE_IMPLICIT_TOKEN', '1');
  await open();
  await expectFailure(Checkpoint.open('owner/private'), 'NOT_FOUND', 'unset HF_HUB_DISABLE_IMPLICIT_TOKEN');
  expect(new Set(hub.requests.map(({ headers }) => headers.authorization))).toEqual(new Set([undefined]));
});

describe('settings', () => {
  test.each(['file', 'variable'])('the token from a %s goes to the hub alone', async (origin) => {
    writeFileSync(join(home, 'token'), 'from-file\n');
    if (origin === 'variable') vi.stubEnv('HF_TOKEN', 'from-variable');
    await open();
    const seen = new Set(hub.requests.map(({ host, headers }) => `${host}: ${headers.authorization}`));
    expect([...seen]).toEqual([`hub: Bearer from-${origin}`, 'storage: undefined']);
  });

  test('a malformed token is not quoted', async () => {
    vi.stubEnv('HF_TOKEN', 'hidden\nword');
    expect((await expectFailure(open(), 'HUB_FAILED', 'HF_TOKEN')).message).not.toContain('hidden');
  });

  test('the cache follows the most specific variable', async () => {
    vi.stubEnv('HF_HOME', '');
    vi.stubEnv('HOME', home);
    for (const [name, value, cache] of [
      ['HF_HUB_CACHE', '', '.cache/huggingface/hub'],
      ['XDG_CACHE_HOME', join(home, 'xdg'), 'xdg/huggingface/hub'],
      ['HF_HOME', '~/hf', 'hf/hub'],
      ['HF_HUB_CACHE', join(home, 'models'), 'models'],
    ]) {
      vi.stubEnv(name, value);
      expect((await readHubSettings()).cache).toBe(join(home, cache));
    }
  });

  test('a proxy carries every request, and only those of the download', async () => {
    const proxy = await mockProxy();
    vi.stubEnv('HTTP_PROXY', proxy.url.replace('//', '//user:word@'));
    await expectWhole(await open());
    expect(proxy.requests).toHaveLength(hub.requests.length);
    expect(proxy.requests[0].headers['proxy-authorization']).toBe(`Basic ${btoa('user:word')}`);

    proxy.requests.length = 0;
    await fetch(hub.url);
    vi.stubEnv('NO_PROXY', 'localhost, 127.0.0.1');
    await open();
    expect(proxy.requests).toEqual([]);
  });

  test.each([
    ['', true],
    ['*', false],
    ['hub.example', false],
    ['.hub.example', false],
    ['other.example,CDN.hub.example:443', false],
    ['cdn.hub.example:80', true],
    ['ub.example', true],
  ])('with NO_PROXY=%j, cdn.hub.example is proxied: %s', (exempt, proxied) => {
    vi.stubEnv('HTTPS_PROXY', 'proxy.example:3128');
    vi.stubEnv('NO_PROXY', exempt);
    expect(proxyFor(new URL('https://cdn.hub.example/a'))).toBe(
      proxied ? 'http://proxy.example:3128' : undefined,
    );
  });
});
