/** A stream whose start can be read again, since a pipe cannot be opened twice. */
export class Lookahead<Chunk extends { length: number }> {
  readonly #kept: Chunk[] = [];
  /** Of all that has been looked at. */
  length = 0;

  constructor(private readonly source: AsyncGenerator<Chunk>) {}

  /** From the start, for as long as the caller goes on. All of it is kept. */
  async *peek(): AsyncGenerator<Chunk> {
    yield* this.#kept;
    for (let next; !(next = await this.source.next()).done;) {
      this.#kept.push(next.value);
      this.length += next.value.length;
      yield next.value;
    }
  }

  /** The first chunks that reach `length`, or all. */
  async start(length: number): Promise<Chunk[]> {
    const chunks: Chunk[] = [];
    let total = 0;
    for await (const chunk of this.peek()) {
      chunks.push(chunk);
      total += chunk.length;
      if (total >= length) break;
    }
    return chunks;
  }

  /** From the start, for the last time. */
  async *read(): AsyncGenerator<Chunk> {
    while (this.#kept.length > 0) yield this.#kept.shift()!;
    yield* this.source;
  }
}
