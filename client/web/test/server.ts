// A stand-in for the aggregator, in memory. tests/web has the tests against the real one.

import { x25519 } from "@noble/curves/ed25519.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import {
  Device,
  type DeviceOptions,
  type FedabError,
  memoryStorage,
  type Rollout,
} from "../src/index.js";
import { read, write } from "../src/protobuf.js";

export const TRUSTEE = bytesToHex(x25519.keygen().publicKey);

export class Server {
  readonly storage = memoryStorage();
  readonly errors: FedabError[] = [];
  readonly credentials = new Set<string>();
  readonly reports: { version: number; id: string; bytes: Uint8Array; init: RequestInit }[] = [];
  held = 0;
  final = false;
  /** Without one, it answers as a server from before there were rollouts. */
  rollout: Rollout | undefined;
  deleted = false;
  asked = 0;
  /** An enrolment waits for it. */
  slow: Promise<void> | undefined;
  /** Answers in the server's place. */
  trouble: (() => Promise<Response>) | undefined;

  constructor(readonly spec: object = {}) {}

  /** One more tab on the same storage. */
  tab(options: Partial<DeviceOptions> = {}): Device {
    return new Device("https://ab.example/", {
      policy: { trustees: [TRUSTEE] },
      storage: this.storage,
      fetch: (url, init) => this.#answer(String(url), init ?? {}),
      onError: (error) => this.errors.push(error),
      ...options,
    });
  }

  get versions(): number[] {
    return this.reports.map(({ version }) => version);
  }

  async #answer(url: string, init: RequestInit): Promise<Response> {
    const headers = { "content-type": "application/proto" };
    if (url.includes("/GetRollout?")) {
      this.asked++;
      if (this.rollout) return new Response(toWire(this.rollout), { headers });
      return Response.json({ code: this.deleted ? "not_found" : "unimplemented" }, { status: 404 });
    }
    const request = read(init.body as Uint8Array);
    if (url.endsWith("/Enrol")) {
      if (this.slow) await this.slow;
      this.credentials.add(bytesToHex(request.bytes(2)));
      const spec = JSON.stringify({
        name: request.text(1),
        arms: ["a", "b"],
        privacy: { epsilon: 0.1, delta: 1e-6 },
        aggregation: { masks: "trustee", trustee: TRUSTEE },
        metrics: [{ name: "x", bounds: [0, 9], missing: 0, combine: "sum" }],
        ...this.spec,
      });
      return this.trouble?.() ?? new Response(write(["b", spec, new Uint8Array(32)]), { headers });
    }
    const [version, bytes] = [request.number(2), request.bytes(3)];
    this.reports.push({ version, id: bytesToHex(bytes.subarray(0, 16)), bytes, init });
    if (this.trouble) return this.trouble();
    if (!this.final) this.held = Math.max(this.held, version);
    return new Response(write([Number(this.final), this.held, this.rollout?.show ?? ""]), {
      headers,
    });
  }
}

function toWire(rollout: Rollout): Uint8Array<ArrayBuffer> {
  const { experiment, arms, weights, traffic, salt, show, enrolling, arm_by_rule } = rollout;
  const doubles = (...numbers: number[]) => new Uint8Array(Float64Array.from(numbers).buffer);
  const flags = [enrolling, arm_by_rule].map(Number);
  const fields = [experiment, arms[0] ?? "", doubles(...weights), doubles(traffic), salt, show];
  const others = arms.slice(1).flatMap((arm) => [...write(["", arm]).subarray(2)]);
  return Uint8Array.of(...write([...fields, ...flags]), ...others);
}

export const offline = () => Promise.reject(new TypeError("Failed to fetch"));

/** Lets everything happen that needs no timer. */
export async function settle(): Promise<void> {
  for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
}
