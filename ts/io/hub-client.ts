// Requests to the hub. @huggingface/hub lists a model's files. Its downloader is not used: it checks no hash,
// reports no progress and prints to standard output.

import type { ProxyAgent } from 'undici';
import { onAbort } from '../common/abort.js';
import { LowbitError, messageOf } from '../common/errors.js';
import { BusyError, isBusy, waitToRetry } from './hub-retries.js';
import { type HubSettings, proxyFor } from './hub-settings.js';

export interface HubModel {
  /** Chooses among its GGUF files. */
  tag?: string;
  name: string;
  revision: string;
}

export interface RemoteFile {
  name: string;
  url: string;
  /** SHA-256 of a large file, Git's blob hash of a small one. */
  etag: string;
  bytes: number;
}

interface RequestOptions {
  method?: 'GET' | 'HEAD';
  headers?: Record<string, string>;
  signal: AbortSignal;
}

export const COMMIT_HASH = /^[0-9a-f]{40}$/;

const MAX_REDIRECTS = 10;

/** fetch says only "fetch failed", and keeps the reason in a chain of causes. */
export function rootCause(error: unknown): string {
  if (error instanceof AggregateError) return rootCause(error.errors[0]);
  return error instanceof Error && error.cause ? rootCause(error.cause) : messageOf(error);
}

export class HubClient {
  readonly #settings: HubSettings;
  readonly #model: HubModel;
  readonly #signal: AbortSignal | undefined;
  readonly #proxies = new Map<string, ProxyAgent>();

  constructor(settings: HubSettings, model: HubModel, signal: AbortSignal | undefined) {
    this.#settings = settings;
    this.#model = model;
    this.#signal = signal;
  }

  /** The commit that the revision names now, and its files. */
  async list({ retries }: { retries: boolean }): Promise<{ commit: string; names: string[] }> {
    const { modelInfo } = await import('@huggingface/hub');
    const { sha, filePaths } = await this.#ask(
      (signal) =>
        modelInfo({
          ...this.#model,
          hubUrl: this.#settings.endpoint,
          additionalFields: ['sha', 'filePaths'],
          fetch: (url) => this.#request(String(url), { signal }),
        }),
      retries,
    );
    if (typeof sha !== 'string' || !COMMIT_HASH.test(sha)) throw this.#notAHub('a commit hash');
    return { commit: sha, names: filePaths };
  }

  async describe(commit: string, name: string): Promise<RemoteFile> {
    const path = name.split('/').map(encodeURIComponent).join('/');
    const url = `${this.#settings.endpoint}/${this.#model.name}/resolve/${commit}/${path}`;
    const { headers } = await this.#ask((signal) => this.#request(url, { method: 'HEAD', signal }));
    const etag = (headers.get('x-linked-etag') ?? headers.get('etag') ?? '').replace(/^W\/|"/g, '');
    const size = headers.get('x-linked-size') ?? headers.get('content-length') ?? '';
    // The tag becomes a file name.
    if (!/^[\w-]{1,128}$/.test(etag) || !/^\d{1,15}$/.test(size))
      throw this.#notAHub(`the ETag and size of ${name}`);
    return { name, url, etag, bytes: Number(size) };
  }

  /** The file's bytes from `start` on. */
  async *download(file: RemoteFile, start: number): AsyncGenerator<Uint8Array> {
    const { controller, timer, release } = this.#watch(this.#settings.downloadTimeout);
    try {
      const headers: Record<string, string> = start > 0 ? { range: `bytes=${start}-` } : {};
      const response = await this.#request(file.url, { headers, signal: controller.signal });
      // A server may ignore the range and send everything.
      let skip = response.status === 206 ? 0 : start;
      for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
        if (chunk.length > skip) yield chunk.subarray(skip);
        skip = Math.max(0, skip - chunk.length);
        timer.refresh();
      }
    } finally {
      release();
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#proxies.values()].map((agent) => agent.destroy()));
  }

  /** A controller that aborts with the job, or when the timer runs out. */
  #watch(timeout: number): { controller: AbortController; timer: NodeJS.Timeout; release: () => void } {
    this.#signal?.throwIfAborted();
    const controller = new AbortController();
    const timer = setTimeout(() => controller.abort(new Error(`no answer for ${timeout / 1000} s`)), timeout);
    const ignoreAbort = onAbort(this.#signal, () => controller.abort());
    const release = (): void => {
      clearTimeout(timer);
      ignoreAbort();
    };
    return { controller, timer, release };
  }

  async #ask<T>(question: (signal: AbortSignal) => Promise<T>, retries: boolean = true): Promise<T> {
    for (let failures = 0; ; failures++) {
      const { controller, release } = this.#watch(this.#settings.metadataTimeout);
      try {
        return await question(controller.signal);
      } catch (error) {
        this.#signal?.throwIfAborted();
        if (error instanceof LowbitError) throw error;
        if (retries && error instanceof BusyError && (await waitToRetry(error, failures, this.#signal)))
          continue;
        throw new LowbitError(
          'HUB_FAILED',
          `Cannot fetch ${this.#model.name} from ${this.#settings.endpoint}: ${rootCause(error)}. ` +
            'Check the network, HTTPS_PROXY and HF_ENDPOINT, or give the path of a local folder.',
          { cause: error },
        );
      } finally {
        release();
      }
    }
  }

  /** Follows redirects by hand: each hop may need another proxy, and only the hub itself may see the token. */
  async #request(address: string, { method = 'GET', headers, signal }: RequestOptions): Promise<Response> {
    const { endpoint, token } = this.#settings;
    let url = new URL(address);
    for (let hop = 0; hop <= MAX_REDIRECTS; hop++) {
      const sent: Record<string, string> = {
        ...headers,
        'accept-encoding': 'identity',
        'user-agent': 'lowbit',
      };
      if (token !== undefined && url.origin === new URL(endpoint).origin)
        sent.authorization = `Bearer ${token}`;
      const response = await this.#fetch(url, { method, headers: sent, signal });
      // The redirect to a storage host carries the file's hash, which that host does not know.
      if (
        response.ok ||
        (method === 'HEAD' && response.status < 400 && response.headers.has('x-linked-size'))
      ) {
        return response;
      }
      await response.body?.cancel();
      const location = response.headers.get('location');
      if (response.status >= 400 || location === null) throw this.#refusal(response, url);
      url = new URL(location, url);
    }
    throw new Error(`more than ${MAX_REDIRECTS} redirects`);
  }

  async #fetch(url: URL, options: RequestOptions): Promise<Response> {
    const init = { ...options, redirect: 'manual' } as const;
    const proxy = proxyFor(url);
    if (proxy === undefined) return fetch(url, init);
    const undici = await import('undici');
    const dispatcher = this.#proxies.get(proxy) ?? new undici.ProxyAgent({ uri: proxy, proxyTunnel: false });
    this.#proxies.set(proxy, dispatcher);
    return (await undici.fetch(url, { ...init, dispatcher })) as unknown as Response;
  }

  /** A LowbitError where trying again would not help. */
  #refusal(response: Response, url: URL): Error {
    const { status, headers } = response;
    if (isBusy(status)) return new BusyError(url.host, response);
    const { endpoint, token, withholdsToken } = this.#settings;
    const { name, revision } = this.#model;
    const code = headers.get('x-error-code');
    const login = withholdsToken
      ? 'unset HF_HUB_DISABLE_IMPLICIT_TOKEN'
      : token === undefined
        ? 'set HF_TOKEN'
        : 'check that HF_TOKEN is valid and may read it';
    const other = new Error(`${url.host} answered HTTP ${status}`);
    if (url.origin !== new URL(endpoint).origin) return other;
    if (code === 'GatedRepo' || status === 403) {
      return new LowbitError(
        'HUB_FAILED',
        `${name} is gated or forbidden (HTTP ${status}). Accept its terms at ${endpoint}/${name}, and ${login}.`,
      );
    }
    if (code === 'RevisionNotFound')
      return new LowbitError('NOT_FOUND', `${name} has no revision "${revision}".`);
    if (status !== 401 && status !== 404) return other;
    if (url.pathname.includes('/resolve/')) {
      return new LowbitError(
        'HUB_FAILED',
        `Cannot fetch ${url.pathname} (HTTP ${status}). If it is private, ${login}.`,
      );
    }
    // The hub answers 401 for a model that does not exist, so as not to reveal private ones.
    return new LowbitError(
      'NOT_FOUND',
      `${name} is neither a folder nor a model on ${endpoint}. Check the spelling; if it is private, ${login}.`,
    );
  }

  #notAHub(expected: string): LowbitError {
    return new LowbitError(
      'HUB_FAILED',
      `Expected ${expected} from ${this.#settings.endpoint} for ${this.#model.name}, got none. Check HF_ENDPOINT.`,
    );
  }
}
