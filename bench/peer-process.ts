import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';

/** A peer in a process of its own, which answers each line of JSON with one. */
export class PeerProcess<Request, Answer> {
  readonly #child: ChildProcessByStdio<Writable, Readable, null>;
  readonly #answers: AsyncIterator<string>;

  constructor(command: string, ...args: string[]) {
    // lowbit asks the system for huge pages, so the peers' allocator is told to as well.
    const env = { ...process.env, GLIBC_TUNABLES: 'glibc.malloc.hugetlb=1', OPENBLAS_NUM_THREADS: '1' };
    this.#child = spawn(command, args, { env, stdio: ['pipe', 'pipe', 'inherit'] });
    this.#answers = createInterface({ input: this.#child.stdout })[Symbol.asyncIterator]();
  }

  async ask(request: Request): Promise<Answer> {
    this.#child.stdin.write(`${JSON.stringify(request)}\n`);
    const { done, value } = await this.#answers.next();
    if (done) throw new Error(`${this.#child.spawnargs.join(' ')} ended without an answer.`);
    return JSON.parse(value);
  }

  kill(): void {
    this.#child.kill('SIGKILL');
  }

  close(): void {
    this.#child.stdin.end();
  }
}
