// What every runtime is asked to do, and how streams of tokens are timed.

export interface Workload {
  streams: number;
  /** Tokens in each stream's prompt. */
  prompt: number;
  /** Tokens generated after each stream's first. */
  generate: number;
}

/** Tokens a second, over all streams. */
export interface Rates {
  prompt: number;
  decode: number;
}

export type Setting = Record<string, string | number | boolean>;

/** One line of a peer's worker. It answers with Rates. */
export interface PeerRequest {
  path: string;
  setting: Setting;
  threads: number;
  prompts: number[][];
  generate: number;
}

export function promptsOf({ streams, prompt }: Workload): number[][] {
  return Array.from({ length: streams }, (_, stream) =>
    Array.from({ length: prompt }, (_unused, at) => 300 + ((stream * 7919 + at * 104_729) % 30_000)),
  );
}

/** The prompt ends when every stream has its first token. Decoding is what comes after. */
export async function timeStreams(
  prompts: number[][],
  generate: number,
  start: (prompt: number[], stream: number) => AsyncIterable<unknown>,
): Promise<Rates> {
  const begin = performance.now();
  let [started, prompted, decoded, end] = [0, 0, 0, 0];
  const read = async (prompt: number[], stream: number): Promise<void> => {
    let count = 0;
    for await (const _ of start(prompt, stream)) {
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
