/** Looks for markers in text that arrives in pieces. */
export class MarkerSearch {
  #held = '';

  add(text: string): void {
    this.#held += text;
  }

  /** Takes the text up to the marker, and the marker. Without one, it keeps what may be its start. */
  until(marker: string, { trims = false } = {}): { before: string; found: boolean } {
    const text = this.#held;
    const at = text.indexOf(marker);
    let end = at >= 0 ? at : Math.max(0, text.length - marker.length + 1);
    while (!marker.startsWith(text.slice(end, end + marker.length))) end++;
    const before = trims ? text.slice(0, end).trimEnd() : text.slice(0, end);
    this.#held = text.slice(at >= 0 ? at + marker.length : before.length);
    return { before, found: at >= 0 };
  }

  /** Whether the text begins with `start` after any white space. Undefined until that is known. */
  begins(start: string): boolean | undefined {
    const text = this.#held.trimStart();
    return text.startsWith(start) || (start.startsWith(text) ? undefined : false);
  }

  /** Takes up to so many line breaks. False until it is known that there are no more. */
  skipBreaks(most: number): boolean {
    const breaks = Math.min(most, /^\n*/.exec(this.#held)![0].length);
    if (breaks < most && breaks === this.#held.length) return false;
    this.#held = this.#held.slice(breaks);
    return true;
  }

  flush(): string {
    const text = this.#held;
    this.#held = '';
    return text;
  }
}
