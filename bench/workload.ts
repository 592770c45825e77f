// What every runtime is asked to do, and how its generation is timed.

/** These runs time the kernels. A repeated prompt would come from the prefix cache, and repeated output from drafts. */
export const EVERY_TOKEN = { prefixCache: false, draft: false } as const;

export interface Workload {
  sequences: number;
  /** Tokens in each sequence's prompt. */
  prompt: number;
  /** Tokens generated after each sequence's first. */
  generate: number;
}

/** Tokens per second, over all sequences. */
export interface Rates {
  prompt: number;
  decode: number;
}

export interface Column extends Workload {
  name: string;
  rate: keyof Rates;
  /** A slow column starts from the best settings of this one, and tunes only attention. */
  like?: string;
}

export const COLUMNS: Column[] = [
  { name: 'decode', sequences: 1, prompt: 16, generate: 64, rate: 'decode' },
  { name: 'decode, 8 sequences', sequences: 8, prompt: 16, generate: 32, rate: 'decode' },
  { name: 'prompt of 512', sequences: 1, prompt: 512, generate: 0, rate: 'prompt' },
];

export const LONG_COLUMNS: Column[] = [
  { name: 'decode at 4096', sequences: 1, prompt: 4096, generate: 64, rate: 'decode', like: 'decode' },
  { name: 'prompt of 4096', sequences: 1, prompt: 4096, generate: 0, rate: 'prompt', like: 'prompt of 512' },
];

export type Setting = Record<string, string | number | boolean>;

/** One line of a peer's worker. It answers with Rates. */
export interface PeerRequest {
  path: string;
  setting: Setting;
  threads: number;
  prompts: number[][];
  generate: number;
}

export function promptsOf({ sequences, prompt }: Workload): number[][] {
  return Array.from({ length: sequences }, (_, sequence) =>
    Array.from({ length: prompt }, (_unused, at) => 300 + ((sequence * 7919 + at * 104_729) % 30_000)),
  );
}

/** The prompt ends when every sequence has its first token. Decoding is what comes after. */
export async function timeSequences(
  prompts: number[][],
  generate: number,
  start: (prompt: number[], sequence: number) => AsyncIterable<unknown>,
): Promise<Rates> {
  const begin = performance.now();
  let [started, prompted, decoded, end] = [0, 0, 0, 0];
  const read = async (prompt: number[], sequence: number): Promise<void> => {
    let count = 0;
    for await (const _ of start(prompt, sequence)) {
      end = performance.now();
      if (prompted > 0) decoded++;
      if (count === 0 && ++started === prompts.length) prompted = end;
      if (count++ === generate) break;
    }
  };
  await Promise.all(prompts.map(read));
  return {
    prompt: (1000 * prompts.flat().length) / (prompted - begin),
    decode: (1000 * decoded) / (end - prompted) || 0,
  };
}
