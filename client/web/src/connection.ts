// Calls to `fedab server --http`, in the Connect protocol.

import { bytesToHex } from "@noble/hashes/utils.js";
import { type ErrorCode, FedabError, quoted, refused } from "./errors.js";
import { inPage, isGone, watchContentPolicy } from "./page.js";
import { type Field, type Message, read, write } from "./protobuf.js";
import { checked, fromWire, type Rollout } from "./rollout.js";

/** What browsers let a page have in flight with `keepalive`, over all its requests. */
export const KEEPALIVE_BYTES = 65_536;
/** The most of that which reports take while the page may still send beacons of its own. */
export const KEEPALIVE_SHARE = 24_576;
const MAX_REPLY_BYTES = 1 << 20;

const CODES = new Map<unknown, ErrorCode>([
  ["invalid_argument", "invalid-input"],
  ["unimplemented", "invalid-input"],
  ["not_found", "not-found"],
  ["already_exists", "conflict"],
  ["failed_precondition", "out-of-step"],
  ["unauthenticated", "access-denied"],
  ["permission_denied", "access-denied"],
]);

export interface Call {
  readonly method: "Enrol" | "SendReport";
  readonly fields: readonly Field[];
  readonly token: string | undefined;
  readonly signal: AbortSignal;
  /** It should outlive the page, if the requests that do so then have at most this many bytes. */
  readonly keepAliveUpTo?: number;
}

let keptAlive = 0;

export class Connection {
  readonly #origin: string;
  readonly #base: string;
  readonly #fetch: typeof fetch;

  constructor(server: string, insecure = false, send?: typeof fetch) {
    const { origin, path } = parseServer(server, insecure);
    this.#origin = origin;
    this.#base = `${origin}${path}/fedab.v1.DeviceService`;
    this.#fetch = send ?? ((...request) => fetch(...request));
  }

  /** The request is handed to the browser before anything is awaited. */
  async call(call: Call): Promise<Message> {
    const { method, fields, token, signal, keepAliveUpTo = 0 } = call;
    const body = write(fields);
    const headers = {
      "content-type": "application/proto",
      "connect-protocol-version": "1",
      ...(token ? { authorization: `Bearer ${token}` } : {}),
    };
    const request = { method: "POST", headers, body, signal };
    if (keptAlive + body.length > keepAliveUpTo) return this.#request(method, request);
    keptAlive += body.length;
    try {
      return await this.#request(method, { ...request, keepalive: true });
    } finally {
      keptAlive -= body.length;
    }
  }

  /** A GET with no header of its own, so that a proxy can cache it and no preflight is needed. */
  async rollout(experiment: string, signal: AbortSignal): Promise<Rollout> {
    const message = bytesToHex(write([experiment])).replace(/../g, "%$&");
    const path = `GetRollout?connect=v1&encoding=proto&message=${message}`;
    // A browser's own cache would add its time to the proxy's. Elsewhere, as in React Native, this
    // option changes the address, and so defeats the proxy's cache too.
    const cache = inPage() ? "no-store" : "default";
    const reply = await this.#request(path, { method: "GET", cache, signal });
    return checked(fromWire(reply), experiment);
  }

  async #request(path: string, request: RequestInit): Promise<Message> {
    const blocked = watchContentPolicy(this.#origin);
    const send = async (keepalive: boolean) =>
      this.#fetch.call(undefined, `${this.#base}/${path}`, {
        ...request,
        keepalive,
        // A cart's cookie, or the address of a thank-you page, would tell the outcome.
        credentials: "omit",
        referrerPolicy: "no-referrer",
        redirect: "error",
      });
    // If the page's own beacons have used up the allowance, a plain request may still get out.
    // Once a page is gone, though, Chromium can report a failure for a request that it delivers.
    const again = (error: unknown) => (isGone() ? Promise.reject(error) : send(false));
    try {
      const sent = request.keepalive ? send(true).catch(again) : send(false);
      return await this.#answer(await sent);
    } catch (error) {
      if (error instanceof FedabError) throw error;
      throw new FedabError(
        "unavailable",
        (await blocked(true))
          ? `This page's Content-Security-Policy blocks ${this.#origin}. Add it to connect-src.`
          : `Cannot reach ${this.#origin} (${error}). Check that the server has --http there` +
              (inPage() ? ", and that --allow-origin names this page's origin." : "."),
      );
    } finally {
      void blocked(false);
    }
  }

  async #answer(response: Response): Promise<Message> {
    if (response.ok && response.headers.get("content-type")?.startsWith("application/proto")) {
      const bytes = new Uint8Array(await response.arrayBuffer());
      if (bytes.length > MAX_REPLY_BYTES) throw refused("The server's reply is larger than 1 MB.");
      return read(bytes);
    }
    const failure: { code?: unknown; message?: unknown } | null = await response
      .json()
      .catch(() => null);
    const foreign = `${response.url} answered ${response.status}, and not as a fedab server does.`;
    const message = String(failure?.message ?? foreign);
    throw new FedabError(CODES.get(failure?.code) ?? "unavailable", message);
  }
}

/** Without `URL`, of which React Native has only a part. */
function parseServer(server: string, insecure: boolean): { origin: string; path: string } {
  const whole = inPage() && server?.startsWith("/") ? new URL(server, location.href).href : server;
  const parts = /^\s*((https?):\/\/([^\s/\\?#@]+?)(?::\d+)?)(\/[^?#]*?)?\/*(?:[?#].*)?\s*$/i.exec(
    whole,
  );
  if (!parts) {
    const advice = "must be a URL, such as https://ab.example.com";
    throw new FedabError("invalid-input", `The server ${advice}: not ${quoted(server)}.`);
  }
  const [, origin = "", scheme = "", host = "", path = ""] = parts;
  const loopback = /^(127(\.\d+){3}|\[::1\]|(.+\.)?localhost)$/i.test(host);
  if (scheme.toLowerCase() === "http" && !loopback && !insecure) {
    throw new FedabError(
      "invalid-input",
      `${origin} is not loopback. Use https, or set \`insecure\`.`,
    );
  }
  return { origin: origin.toLowerCase(), path: path.replace(/\/$/, "") };
}
