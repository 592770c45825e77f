// Reads the JSON files that sentence-transformers saves beside a model, and accounts for their fields.
import { join } from 'node:path';
import type { z } from 'zod';
import { parseWith } from '../common/schema.js';
import type { Checkpoint } from '../io/checkpoint.js';
import { readJson } from '../io/json.js';
import { accountFor, type FieldReporter, type KnownFields, refuseSetting } from './fields.js';

export class SentenceFiles {
  constructor(
    private readonly checkpoint: Checkpoint,
    readonly reporter: Omit<FieldReporter, 'file'>,
  ) {}

  has(name: string): boolean {
    return this.checkpoint.companions.has(name) || !!this.checkpoint.implied?.has(name);
  }

  pathOf(name: string): string {
    return this.checkpoint.companions.get(name) ?? join(this.checkpoint.folder, name);
  }

  async read<Content>(name: string, schema: z.ZodType<Content>, known?: KnownFields): Promise<Content> {
    const file = this.pathOf(name);
    const json = this.checkpoint.implied?.get(name) ?? (await readJson(file, 'INVALID_CHECKPOINT'));
    const content = parseWith(schema, json, 'INVALID_CHECKPOINT', file);
    if (known) accountFor({ ...this.reporter, file }, content as Record<string, unknown>, known);
    return content;
  }

  async readIfPresent<Content>(
    name: string,
    schema: z.ZodType<Content>,
    known?: KnownFields,
  ): Promise<Content | undefined> {
    return this.has(name) ? this.read(name, schema, known) : undefined;
  }

  refuse(name: string, setting: string, value: unknown): void {
    refuseSetting({ ...this.reporter, file: this.pathOf(name) }, setting, value);
  }
}
