// A stand-in for the aggregator, in memory. tests/web has the tests against the real one.

import type { TestContext } from "node:test";
import { x25519 } from "@noble/curves/ed25519.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import { install } from "@sinonjs/fake-timers";
import {
  Device,
  type DeviceOptions,
  type FedabError,
  memoryStorage,
  type Rollout,
} from "../src/index.js";
import { Journal } from "../src/journal.js";
import { read, write } from "../src/protobuf.js";
import { peek } from "../src/state.js";
import { encode, type Fields, rolloutToWire } from "./wire.js";

export const TRUSTEE = bytesToHex(x25519.keygen().publicKey);

/** With these weights the rule gives "b", as the stand-in does. */
export const OPEN: Rollout = {
  experiment: "test",
  arms: ["a", "b"],
  weights: [1e-12, 1],
  traffic: 1,
  salt: "salt",
  show: "",
  enrolling: true,
  arm_by_rule: true,
};

export class Server {
  readonly storage = memoryStorage();
  readonly errors: FedabError[] = [];
  readonly credentials = new Set<string>();
  readonly reports: { version: number; id: string; bytes: Uint8Array; init: RequestInit }[] = [];
  /** The arms that enrolments asked for. */
  readonly wanted: string[] = [];
  held = 0;
  final = false;
  /** Without one, it answers as a server from before there were rollouts. */
  rollout: Rollout | undefined;
  deleted = false;
  /** The fields that a released aggregator's answers lack, from the fourth of a report's and the
   * fifth of an enrolment's. */
  newer: { report?: () => Fields; enrol?: Fields } = {};
  asked = 0;
  withdrawals = 0;
  #slow: Promise<void> | undefined;
  /** Answers in the server's place. */
  trouble: (() => Promise<Response>) | undefined;

  readonly fetch: typeof fetch = (url, init) => this.#answer(String(url), init ?? {});

  constructor(readonly spec: object = {}) {}

  /** One more tab on the same storage. */
  tab(options: Partial<DeviceOptions> = {}): Device {
    return new Device("https://ab.example/", {
      policy: { trustees: [TRUSTEE] },
      storage: this.storage,
      fetch: this.fetch,
      onError: (error) => this.errors.push(error),
      ...options,
    });
  }

  get versions(): number[] {
    return this.reports.map(({ version }) => version);
  }

  /** Of x, as the shelf has it. */
  get total(): number | undefined {
    const journal = peek(this.storage)?.enrolments[0]?.journal ?? "";
    const copy = new Map(this.storage.shelf as Map<string, string>);
    return new Journal(copy, journal).nextVersion().values.get("x\tsum");
  }

  clearShelf(): void {
    (this.storage.shelf as Map<string, string>).clear();
  }

  /** Holds back the answers to enrolments, until the function that it gives is called. */
  hold(): () => void {
    let answer = () => {};
    this.#slow = new Promise((resolve) => (answer = resolve));
    return answer;
  }

  async #answer(url: string, init: RequestInit): Promise<Response> {
    const headers = { "content-type": "application/proto" };
    if (url.includes("/GetRollout?")) {
      this.asked++;
      if (this.rollout) return new Response(rolloutToWire(this.rollout), { headers });
      return Response.json({ code: this.deleted ? "not_found" : "unimplemented" }, { status: 404 });
    }
    const request = read(init.body as Uint8Array);
    if (url.endsWith("/Enrol")) {
      if (this.#slow) await this.#slow;
      this.wanted.push(request.text(3));
      this.credentials.add(bytesToHex(request.bytes(2)));
      const spec = JSON.stringify({
        name: request.text(1),
        arms: ["a", "b"],
        privacy: { epsilon: 0.1, delta: 1e-6 },
        aggregation: { masks: "trustee", trustee: TRUSTEE },
        metrics: [{ name: "x", bounds: [0, 9], missing: 0, combine: "sum" }],
        ...this.spec,
      });
      const offer = ["b", spec, new Uint8Array(32), ""];
      return (
        this.trouble?.() ??
        new Response(encode([...offer, ...(this.newer.enrol ?? [])]), { headers })
      );
    }
    if (request.number(4)) {
      if (this.trouble) return this.trouble();
      this.withdrawals++;
      return new Response(write([1]), { headers });
    }
    const [version, bytes] = [request.number(2), request.bytes(3)];
    this.reports.push({ version, id: bytesToHex(bytes.subarray(0, 16)), bytes, init });
    if (this.trouble) return this.trouble();
    if (!this.final) this.held = Math.max(this.held, version);
    const answer = [Number(this.final), this.held, this.rollout?.show ?? ""];
    return new Response(encode([...answer, ...(this.newer.report?.() ?? [])]), { headers });
  }
}

export const offline = () => Promise.reject(new TypeError("Failed to fetch"));

/** Lets everything happen that needs no timer. */
export async function settle(): Promise<void> {
  for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
}

let fake: ReturnType<typeof install> | undefined;

/** Timers that only the test moves. Node 20's own mock loses a timer that is set within another. */
export function clock(t: TestContext) {
  fake?.uninstall(); // a test may start several
  fake = install({
    now: 1e12,
    toFake: ["setTimeout", "clearTimeout", "setInterval", "clearInterval", "Date", "performance"],
  });
  t.after(() => {
    fake?.uninstall();
    fake = undefined;
  });
  return fake;
}
