// The environment variables of Hugging Face's Python client, with the same precedence.

import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { LowbitError } from '../common/errors.js';

export interface HubSettings {
  endpoint: string;
  cache: string;
  token: string | undefined;
  withholdsToken: boolean;
  offline: boolean;
  /** Milliseconds to wait for an answer about a model or a file. */
  metadataTimeout: number;
  /** Milliseconds a download may go without a byte. */
  downloadTimeout: number;
}

const LONGEST_TIMER = 2 ** 31 - 1;

/** The first of the variables that is set and not empty. */
function variable(...names: string[]): string | undefined {
  return names.map((name) => process.env[name]?.trim()).find(Boolean);
}

function flag(...names: string[]): boolean {
  return /^(1|on|yes|true)$/i.test(variable(...names) ?? '');
}

function pathVariable(...names: string[]): string | undefined {
  const path = variable(...names)?.replace(/^~(?=$|[/\\])/, () => homedir());
  return path === undefined ? undefined : resolve(path);
}

function timeoutVariable(name: string, defaultSeconds: number): number {
  const seconds = Number(variable(name));
  return Math.min(Math.ceil((seconds > 0 ? seconds : defaultSeconds) * 1000), LONGEST_TIMER);
}

function isHttp(url: string): boolean {
  return /^https?:\/\//i.test(url) && URL.canParse(url);
}

export async function readHubSettings(): Promise<HubSettings> {
  const home =
    pathVariable('HF_HOME') ??
    join(pathVariable('XDG_CACHE_HOME') ?? join(homedir(), '.cache'), 'huggingface');
  const endpoint = (variable('HF_ENDPOINT') ?? 'https://huggingface.co').replace(/\/+$/, '');
  if (!isHttp(endpoint) || new URL(endpoint).username !== '') {
    throw new LowbitError(
      'HUB_FAILED',
      'HF_ENDPOINT must be an http:// or https:// address without a user name.',
    );
  }
  const withholdsToken = flag('HF_HUB_DISABLE_IMPLICIT_TOKEN');
  return {
    endpoint,
    cache: pathVariable('HF_HUB_CACHE', 'HUGGINGFACE_HUB_CACHE') ?? join(home, 'hub'),
    token: withholdsToken ? undefined : await readToken(pathVariable('HF_TOKEN_PATH') ?? join(home, 'token')),
    withholdsToken,
    offline: flag('HF_HUB_OFFLINE', 'TRANSFORMERS_OFFLINE'),
    metadataTimeout: timeoutVariable('HF_HUB_ETAG_TIMEOUT', 10),
    downloadTimeout: timeoutVariable('HF_HUB_DOWNLOAD_TIMEOUT', 30),
  };
}

async function readToken(file: string): Promise<string | undefined> {
  const token =
    variable('HF_TOKEN', 'HUGGING_FACE_HUB_TOKEN') ?? (await readFile(file, 'utf8').catch(() => '')).trim();
  // fetch would refuse such a header with a message that quotes it.
  if (/[^!-~]/.test(token)) {
    throw new LowbitError(
      'HUB_FAILED',
      `The token in HF_TOKEN or ${file} must be one word of ASCII characters.`,
    );
  }
  return token || undefined;
}

/** The proxy for `url`. An entry of NO_PROXY also covers its subdomains, as in curl and Python. */
export function proxyFor(url: URL): string | undefined {
  const secure = url.protocol === 'https:';
  const name = secure ? 'https_proxy' : 'http_proxy';
  const proxy = variable(name, name.toUpperCase());
  if (proxy === undefined) return undefined;

  const hosts = [url.hostname.replace(/^\[|\]$/g, ''), `${url.hostname}:${url.port || (secure ? 443 : 80)}`];
  const exempt = (variable('no_proxy', 'NO_PROXY') ?? '')
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  const covers = (entry: string): boolean =>
    entry === '*' || hosts.some((host) => `.${host}`.endsWith(`.${entry.replace(/^\*?\./, '')}`));
  if (exempt.some(covers)) return undefined;

  const address = proxy.includes('://') ? proxy : `http://${proxy}`;
  if (isHttp(address)) return address;
  throw new LowbitError('HUB_FAILED', `${name.toUpperCase()} must be an http:// or https:// address.`);
}
