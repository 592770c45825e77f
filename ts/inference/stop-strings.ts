/** Cuts streamed text before the first stop string, holding back whatever might be the start of one. */
export class StopStrings {
  #held = '';
  stopped = false;

  constructor(private readonly stops: readonly string[]) {}

  /** Returns the text that can be shown now. */
  push(piece: string): string {
    const text = this.#held + piece;
    const found = this.stops.map((stop) => text.indexOf(stop)).filter((index) => index >= 0);
    this.stopped = found.length > 0;
    let shown = this.stopped ? Math.min(...found) : 0;
    while (!this.stopped && shown < text.length && !this.#startsStop(text.slice(shown))) shown++;
    this.#held = this.stopped ? '' : text.slice(shown);
    return text.slice(0, shown);
  }

  flush(): string {
    return this.#held;
  }

  #startsStop(tail: string): boolean {
    return this.stops.some((stop) => stop.startsWith(tail));
  }
}
