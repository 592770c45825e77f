import { totalmem } from 'node:os';
import { addon } from './addon.js';
import type { ByteView, Handle, MatrixView } from './handles.js';

/** The machine's, or its container's. */
export function usableMemory(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

/** For matrices that are walked by column: rows a power of two apart would share a few cache sets. */
export function spreadStride(columns: number): number {
  return (Math.ceil(columns / 16) | 1) * 16;
}

/** From this width, the upper half of a square is worth more than the speed of huge pages. */
const NARROWEST_HALVED = 12_288;

/** What `Scope.lowerHalf` comes to take. */
export function lowerHalfBytes(width: number): number {
  return width < NARROWEST_HALVED ? 4 * width ** 2 : 2 * width * (width + 4096);
}

function bytesOf(array: ArrayBufferView): Uint8Array {
  return new Uint8Array(array.buffer, array.byteOffset, array.byteLength);
}

/** A window on native memory. */
export class Bytes implements ByteView {
  constructor(
    readonly handle: Handle,
    readonly offset: number,
    readonly size: number,
  ) {}

  range(first: number, size: number): Bytes {
    return new Bytes(this.handle, this.offset + first, size);
  }

  asMatrix(rows: number, columns: number): Matrix {
    return new Matrix(this.handle, this.offset, rows, columns, columns);
  }

  write(from: ArrayBufferView, first = 0): void {
    addon().write(this.range(first, from.byteLength), bytesOf(from));
  }

  read<View extends ArrayBufferView>(to: View, first = 0): View {
    addon().read(this.range(first, to.byteLength), bytesOf(to));
    return to;
  }
}

/** A row-major window on native floats. A vector is a matrix of one row. */
export class Matrix implements MatrixView {
  constructor(
    readonly handle: Handle,
    readonly offset: number,
    readonly rows: number,
    readonly columns: number,
    readonly stride: number,
  ) {}

  rowRange(first: number, count: number): Matrix {
    return new Matrix(this.handle, this.offset + first * this.stride * 4, count, this.columns, this.stride);
  }

  columnRange(first: number, count: number): Matrix {
    return new Matrix(this.handle, this.offset + first * 4, this.rows, count, this.stride);
  }

  /** The square on the diagonal from `first`. */
  square(first: number, count: number): Matrix {
    return this.rowRange(first, count).columnRange(first, count);
  }

  /** Of a matrix without gaps between its rows. */
  asBytes(): Bytes {
    return new Bytes(this.handle, this.offset, this.rows * this.columns * 4);
  }

  /** As a column. */
  diagonal(): Matrix {
    return new Matrix(this.handle, this.offset, this.rows, 1, this.stride + 1);
  }

  write(from: Float32Array): this {
    this.#forRuns((bytes, first, end) => bytes.write(from.subarray(first, end)));
    return this;
  }

  read(to: Float32Array = new Float32Array(this.rows * this.columns)): Float32Array {
    this.#forRuns((bytes, first, end) => bytes.read(to.subarray(first, end)));
    return to;
  }

  #forRuns(visit: (bytes: Bytes, first: number, end: number) => void): void {
    const rowsPerRun = this.stride === this.columns ? this.rows : 1;
    const length = rowsPerRun * this.columns;
    for (let row = 0; row < this.rows; row += rowsPerRun) {
      const first = row * this.columns;
      visit(new Bytes(this.handle, this.offset + row * this.stride * 4, length * 4), first, first + length);
    }
  }
}

/** Owns native objects and frees them together. A job that still uses one keeps it until it ends. */
export class Scope {
  #handles: Handle[] = [];
  readonly #collected: boolean;

  /** A `collected` scope may never be released, so the garbage collector is told of its size. */
  constructor({ collected = false } = {}) {
    this.#collected = collected;
  }

  adopt(handle: Handle): Handle {
    this.#handles.push(handle);
    return handle;
  }

  /** Zeroed. Sparse memory counts against the system only once it is written. */
  bytes(size: number, { sparse = false, smallPages = false } = {}): Bytes {
    return new Bytes(
      this.adopt(addon().allocate({ size, sparse, smallPages, collected: this.#collected })),
      0,
      size,
    );
  }

  copyOf(values: ArrayBufferView): Bytes {
    const bytes = this.bytes(values.byteLength);
    bytes.write(values);
    return bytes;
  }

  matrix(rows: number, columns: number): Matrix {
    return this.bytes(rows * columns * 4).asMatrix(rows, columns);
  }

  spreadMatrix(rows: number, columns: number): Matrix {
    return this.matrix(rows, spreadStride(columns)).columnRange(0, columns);
  }

  /** A square of which only the lower half will be written. */
  lowerHalf(width: number): Matrix {
    const stride = spreadStride(width);
    const bytes = this.bytes(4 * width * stride, { smallPages: width >= NARROWEST_HALVED });
    return bytes.asMatrix(width, stride).columnRange(0, width);
  }

  vector(values: Float32Array): Matrix {
    return this.matrix(1, values.length).write(values);
  }

  moveTo(other: Scope): void {
    for (const handle of this.#handles.splice(0)) other.adopt(handle);
  }

  release(): void {
    for (const handle of this.#handles.splice(0)) addon().release(handle);
  }
}

export async function withScope<Result>(use: (scope: Scope) => Promise<Result>): Promise<Result> {
  const scope = new Scope();
  try {
    return await use(scope);
  } finally {
    scope.release();
  }
}
