import { once } from 'node:events';
import { checkInteger, checkNumber, checkString, invalidArgument } from '../common/arguments.js';
import { loadModel, type LoadOptions } from '../inference/load-model.js';
import type { Model } from '../inference/model.js';
import { type Invocation, showWarning } from './command.js';

export interface ServeFlags extends Pick<
  LoadOptions,
  'maxBatch' | 'maxQueue' | 'maxCacheBytes' | 'kvCache' | 'prefixCache' | 'draft' | 'cpuExperts' | 'cpuLayers'
> {
  host?: string;
  port?: number;
  apiKey?: string;
  name?: string[];
  drainSeconds?: number;
  log?: boolean;
}

/** Returns once a signal has come and the requests under way have ended. */
export async function runServe({
  models: sources,
  flags,
  engine,
  job,
  json,
  endProgress,
}: Invocation<ServeFlags>): Promise<undefined> {
  const {
    host = '127.0.0.1',
    port = 8080,
    apiKey = process.env.LOWBIT_API_KEY,
    name: names = sources,
    drainSeconds = 60,
    log,
    ...loading
  } = flags;
  checkString('--host', host);
  checkInteger('--port', port, 0, 65_535);
  checkNumber('--drain-seconds', drainSeconds, 0, 86_400);
  if (apiKey !== undefined && !/^[!-~]+$/.test(apiKey))
    throw invalidArgument('the API key', 'printable ASCII without spaces', apiKey && '...');
  if (new Set(names).size !== sources.length || names.length !== sources.length)
    throw invalidArgument("the models' names", `${sources.length}, all different`, names);
  const { startServer } = await import('../serve/server.js');
  const models = new Map<string, Model>();
  try {
    for (const [index, source] of sources.entries()) {
      const draft = index === 0 || loading.draft === false ? loading.draft : undefined;
      models.set(
        names[index]!,
        await loadModel(source, { ...engine, ...job, ...loading, draft, onWarning: showWarning }),
      );
    }
    endProgress();
    const { url, drain } = await startServer({ models: Object.fromEntries(models), host, port, apiKey, log });
    console.log(json ? JSON.stringify({ url }) : url);
    if (!job.signal.aborted) await once(job.signal, 'abort');
    await drain(drainSeconds);
  } finally {
    await Promise.all([...models.values()].map((model) => model.dispose()));
  }
  return undefined;
}
