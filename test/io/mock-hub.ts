import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer, request as forward, type RequestListener } from 'node:http';
import { onTestFinished } from 'vitest';
import { bytesOf } from './folders.js';

/** Serves on loopback until `stop` or the end of the test. */
async function serve(listener: RequestListener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const stop = () => void server.close().closeAllConnections();
  onTestFinished(stop);
  return { url: `http://127.0.0.1:${server.address().port}`, stop };
}

export function etagOf(name: string, bytes: Buffer) {
  const hash = name.endsWith('.safetensors')
    ? createHash('sha256')
    : createHash('sha1').update(`blob ${bytes.length}\0`);
  return hash.update(bytes).digest('hex');
}

/**
 * A hub that holds `owner/model`. Like the real one, it redirects weights to a storage host and small files to
 * itself. `intercept` sees each request first, and returns true if it has dealt with it.
 */
export async function mockHub(files: Record<string, unknown>) {
  const hub = { files, commit: 'a'.repeat(40), requests: [], intercept: (_request, _response) => false };
  const handler = (host, answer) => (request, response) => {
    const { method, url, headers } = request;
    hub.requests.push({ host, method, url, headers });
    if (!hub.intercept({ host, method, url, headers }, response)) answer(request, response);
  };
  const sendFile = (request, response) => {
    const name = decodeURIComponent(request.url.replace('/content/', ''));
    const bytes = bytesOf(hub.files[name]);
    const start = Number(/\d+/.exec(request.headers.range ?? '0')[0]);
    const headers = { etag: `W/"${etagOf(name, bytes)}"`, 'content-length': bytes.length - start };
    response.writeHead(start > 0 ? 206 : 200, headers).end(bytes.subarray(start));
  };

  const storage = await serve(handler('storage', sendFile));
  const site = await serve(
    handler('hub', (request, response) => {
      const path = request.url.split('?')[0];
      if (path.startsWith('/content/')) return sendFile(request, response);
      const revision = /^\/api\/models\/owner\/model\/revision\/(.+)/.exec(path)?.[1];
      if (['main', 'refs%2Fpr%2F1', hub.commit].includes(revision)) {
        const siblings = Object.keys(hub.files).map((rfilename) => ({ rfilename }));
        return response.end(JSON.stringify({ sha: hub.commit, siblings }));
      }
      if (revision) return response.writeHead(404, { 'x-error-code': 'RevisionNotFound' }).end();
      const encoded = path.split(`/owner/model/resolve/${hub.commit}/`)[1];
      if (!encoded) return response.writeHead(401).end();
      const name = decodeURIComponent(encoded);
      if (!name.endsWith('.safetensors'))
        return response.writeHead(307, { location: `/content/${encoded}` }).end();
      const bytes = bytesOf(hub.files[name]);
      const linked = { 'x-linked-etag': `"${etagOf(name, bytes)}"`, 'x-linked-size': bytes.length };
      response.writeHead(302, { ...linked, location: `${storage.url}/content/${encoded}` }).end();
    }),
  );
  return Object.assign(hub, site);
}

/** A forward proxy that records what it is asked for. */
export async function mockProxy() {
  const requests = [];
  const server = await serve((request, response) => {
    const { method, url, headers } = request;
    requests.push({ url, headers });
    if (new URL(url).hostname !== '127.0.0.1') return void response.writeHead(502).end();
    forward(url, { method, headers, agent: false }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode, answer.headers));
    }).end();
  });
  return { ...server, requests };
}
