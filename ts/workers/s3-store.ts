// A store in a bucket. The client finds its credentials, region and endpoint as AWS's own tools do.
import type { S3Client } from '@aws-sdk/client-s3';
import { LowbitError, messageOf } from '../common/errors.js';
import { optional } from './optional.js';
import { leaseMs, MOST_OBJECT_BYTES } from './protocol.js';
import type { Store } from './store.js';

type Sdk = typeof import('@aws-sdk/client-s3');

function statusOf(error: unknown): number | undefined {
  return (error as { $metadata?: { httpStatusCode?: number } }).$metadata?.httpStatusCode;
}

function unlessAbsent(error: unknown): undefined {
  if (statusOf(error) !== 404) throw error;
  return undefined;
}

class BucketStore implements Store {
  readonly #client: S3Client;

  constructor(
    readonly name: string,
    private readonly sdk: Sdk,
    private readonly bucket: string,
    private readonly prefix: string,
  ) {
    const { AWS_ENDPOINT_URL: any, AWS_ENDPOINT_URL_S3: own, AWS_REGION: region } = process.env;
    this.#client = new sdk.S3Client({
      // Other servers seldom have a host name for each bucket, or a region.
      ...((own ?? any) && { forcePathStyle: true, region: region ?? 'us-east-1' }),
      // Each object is named by its own checksum.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      // A write that is given up too soon may still land, after its job has cleared up.
      requestHandler: { connectionTimeout: leaseMs(), socketTimeout: Math.max(2 * leaseMs(), 15_000) },
    });
  }

  async put(key: string, bytes: Uint8Array): Promise<void> {
    await this.#client.send(new this.sdk.PutObjectCommand({ ...this.#place(key), Body: bytes }));
  }

  async get(key: string): Promise<Uint8Array | undefined> {
    const wanted = { ...this.#place(key), Range: `bytes=0-${MOST_OBJECT_BYTES}` };
    // An empty object has no such range.
    const found = await this.#client
      .send(new this.sdk.GetObjectCommand(wanted))
      .catch((error: unknown) => (statusOf(error) === 416 ? undefined : unlessAbsent(error)));
    return found?.Body?.transformToByteArray();
  }

  async has(key: string): Promise<boolean> {
    return (
      (await this.#client.send(new this.sdk.HeadObjectCommand(this.#place(key))).catch(unlessAbsent)) !==
      undefined
    );
  }

  async list(prefix: string): Promise<string[]> {
    const keys: string[] = [];
    const wanted = { Bucket: this.bucket, Prefix: this.prefix + prefix };
    for await (const { Contents = [] } of this.sdk.paginateListObjectsV2({ client: this.#client }, wanted))
      keys.push(...Contents.map(({ Key }) => Key!.slice(this.prefix.length)));
    return keys;
  }

  async remove(key: string): Promise<void> {
    await this.#client.send(new this.sdk.DeleteObjectCommand(this.#place(key))).catch(unlessAbsent);
  }

  /** A server's own fault, a limit on the rate, or no answer. */
  isPassing(error: unknown): boolean {
    const status = statusOf(error);
    return status === undefined
      ? (error as Error).name !== 'CredentialsProviderError'
      : status >= 500 || status === 429;
  }

  close(): void {
    this.#client.destroy();
  }

  #place(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.bucket, Key: this.prefix + key };
  }
}

export async function openBucket(url: string): Promise<Store> {
  const [, bucket, path = ''] = /^s3:\/\/([\w.-]+)(?:\/([^?#]*))?$/.exec(url) ?? [];
  if (!bucket)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      'Expected the store as s3://BUCKET/PREFIX, with its credentials in the environment.',
    );
  const sdk = await optional('@aws-sdk/client-s3', () => import('@aws-sdk/client-s3'));
  const store = new BucketStore(url, sdk, bucket, path.replace(/([^/])$/, '$1/'));
  try {
    await store.list('check');
    return store;
  } catch (error) {
    store.close();
    throw new LowbitError(
      'QUEUE_FAILED',
      `Cannot use the store ${url}: ${messageOf(error) || (error as Error).name}`,
    );
  }
}
