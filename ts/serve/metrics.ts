import { Counter, exponentialBuckets, Gauge, Histogram, type Registry } from 'prom-client';
import type { Model, ModelStats } from '../inference/model.js';

export interface ModelMeter {
  /** The first is timed from the request, and a later one from the token before. */
  token(which: 'first' | 'later', seconds: number): void;
  prompt(tokens: number, cached: number): void;
}

const GAUGES: [keyof ModelStats, string, string][] = [
  ['running', 'running_requests', 'Sequences in the batch'],
  ['waiting', 'waiting_requests', 'Sequences in the queue'],
  ['cacheBytes', 'cache_bytes', 'KV cache that sequences hold'],
  ['prefixBytes', 'prefix_cache_bytes', 'KV cache that is kept for later requests'],
  ['maxCacheBytes', 'max_cache_bytes', 'The most that both may grow to'],
];

export class Metrics {
  readonly #requests: Counter;
  readonly #seconds: Histogram;
  readonly #waits: Record<'first' | 'later', Histogram>;
  readonly #tokens: Record<'prompt' | 'cached' | 'completion', Counter>;

  constructor(registry: Registry, models: ReadonlyMap<string, Model>) {
    const named = (
      name: string,
      help: string,
      labelNames = ['model'],
    ): ConstructorParameters<typeof Counter>[0] & { collect?: never } => ({
      name: `lowbit_${name}`,
      help,
      labelNames,
      registers: [registry],
    });
    const buckets = exponentialBuckets(0.002, 2, 18);
    this.#requests = new Counter(named('requests_total', 'Requests that have ended', ['route', 'status']));
    this.#seconds = new Histogram({
      ...named('request_seconds', 'From a request to its end', ['route']),
      buckets,
    });
    this.#waits = {
      first: new Histogram({ ...named('first_token_seconds', 'From a request to its first token'), buckets }),
      later: new Histogram({ ...named('between_tokens_seconds', 'From a token to the next'), buckets }),
    };
    this.#tokens = {
      prompt: new Counter(named('prompt_tokens_total', 'Tokens of prompts and other texts')),
      cached: new Counter(named('cached_tokens_total', 'Tokens of prompts that came from the prefix cache')),
      completion: new Counter(named('completion_tokens_total', 'Tokens generated')),
    };
    for (const [key, name, help] of GAUGES) {
      const gauge: Gauge = new Gauge({
        ...named(name, help),
        collect: () => models.forEach((own, model) => gauge.set({ model }, own.stats()[key])),
      });
    }
  }

  request(route: string, status: number, seconds: number): void {
    this.#requests.inc({ route, status });
    this.#seconds.observe({ route }, seconds);
  }

  meterOf(model: string): ModelMeter {
    return {
      token: (which, seconds) => {
        this.#waits[which].observe({ model }, seconds);
        this.#tokens.completion.inc({ model });
      },
      prompt: (tokens, cached) => {
        this.#tokens.prompt.inc({ model }, tokens);
        this.#tokens.cached.inc({ model }, cached);
      },
    };
  }
}
