// Calls to `fedab server --http`, in the Connect protocol.

import { type ErrorCode, FedabError, quoted } from "./errors.js";
import { type Field, type Message, read, write } from "./protobuf.js";
import { checked, fromWire, type Rollout } from "./rollout.js";

/** What browsers let a page have in flight with `keepalive`, over all its requests. */
export const KEEPALIVE_BYTES = 65_536;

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
  /** The request should outlive the page. */
  readonly leaving?: boolean;
}

let keptAlive = 0;

export class Connection {
  readonly #base: string;
  readonly #fetch: typeof fetch;

  constructor(server: string, insecure = false, send?: typeof fetch) {
    this.#base = parseServer(server, insecure);
    this.#fetch = send ?? ((...request) => fetch(...request));
  }

  /** The request is handed to the browser before anything is awaited. */
  async call({ method, fields, token, signal, leaving = false }: Call): Promise<Message> {
    const body = write(fields);
    // Beyond the limit a browser would refuse it, whereas a plain request may still get out.
    const keepalive = leaving && keptAlive + body.length <= KEEPALIVE_BYTES;
    const held = keepalive ? body.length : 0;
    keptAlive += held;
    const headers = {
      "content-type": "application/proto",
      "connect-protocol-version": "1",
      ...(token ? { authorization: `Bearer ${token}` } : {}),
    };
    try {
      return await this.#request(method, { method: "POST", headers, body, signal, keepalive });
    } finally {
      keptAlive -= held;
    }
  }

  /** A GET with no header of its own, so that a proxy can cache it and no preflight is needed. */
  async rollout(experiment: string, signal: AbortSignal): Promise<Rollout> {
    const base64 = btoa(String.fromCharCode(...write([experiment])));
    const message = base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
    const path = `GetRollout?connect=v1&base64=1&encoding=proto&message=${message}`;
    // The browser's own cache would add its time to the proxy's.
    const reply = await this.#request(path, { method: "GET", cache: "no-store", signal });
    return checked(fromWire(reply), experiment);
  }

  async #request(path: string, request: RequestInit): Promise<Message> {
    try {
      const response = await this.#fetch.call(undefined, `${this.#base}/${path}`, {
        ...request,
        // A cart's cookie, or the address of a thank-you page, would tell the outcome.
        credentials: "omit",
        referrerPolicy: "no-referrer",
        redirect: "error",
      });
      return await this.#answer(response);
    } catch (error) {
      if (error instanceof FedabError) throw error;
      throw new FedabError(
        "unavailable",
        `Cannot reach ${new URL(this.#base).origin} (${error}). Check that the server has --http ` +
          "there, and that --allow-origin names this page's origin.",
      );
    }
  }

  async #answer(response: Response): Promise<Message> {
    if (response.ok && response.headers.get("content-type")?.startsWith("application/proto")) {
      return read(new Uint8Array(await response.arrayBuffer()));
    }
    const failure: { code?: unknown; message?: unknown } | null = await response
      .json()
      .catch(() => null);
    const foreign = `${response.url} answered ${response.status}, and not as a fedab server does.`;
    const message = String(failure?.message ?? foreign);
    throw new FedabError(CODES.get(failure?.code) ?? "unavailable", message);
  }
}

function parseServer(server: string, insecure: boolean): string {
  let url: URL | undefined;
  try {
    url = server.startsWith("/") ? new URL(server, location.href) : new URL(server);
  } catch {}
  if (url?.protocol !== "https:" && url?.protocol !== "http:") {
    const advice = "must be a URL, such as https://ab.example.com";
    throw new FedabError("invalid-input", `The server ${advice}: not ${quoted(server)}.`);
  }
  const loopback = /^(127(\.\d+){3}|\[::1\]|(.+\.)?localhost)$/.test(url.hostname);
  if (url.protocol === "http:" && !loopback && !insecure) {
    const advice = "Use https, or set `insecure`.";
    throw new FedabError("invalid-input", `${url.origin} is not loopback. ${advice}`);
  }
  return `${url.origin}${url.pathname.replace(/\/+$/, "")}/fedab.v1.DeviceService`;
}
