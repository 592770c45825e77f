// Finds the environment variables that a build reads, by watching it ask a local stand-in for the hub.
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';

export async function variablesRead({ doctor, inspect }, scratch: string) {
  const [read, real] = [new Set<string | symbol>(), process.env];
  for (const scheme of ['http', 'https']) {
    const controller = new AbortController();
    const server = createServer((socket) => {
      controller.abort();
      socket.destroy();
    }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const address = `127.0.0.1:${(server.address() as AddressInfo).port}`;
    // Those that are set have the lowest precedence, so that all before them are looked at.
    const set = {
      XDG_CACHE_HOME: scratch,
      HF_ENDPOINT: `${scheme}://${address}`,
      HTTP_PROXY: address,
      HTTPS_PROXY: address,
      NO_PROXY: '127.0.0.1',
    };
    process.env = new Proxy(set, { get: (values, name) => (read.add(name), values[name]) });
    try {
      await doctor({ threads: 1, device: 'cpu' });
      await inspect('owner/model', { signal: controller.signal }).catch(() => {});
    } finally {
      process.env = real;
      server.close();
    }
  }
  return [...read].filter((name) => typeof name === 'string').toSorted();
}
