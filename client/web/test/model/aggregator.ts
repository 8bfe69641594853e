// The model's aggregator: one experiment, a clock of its own, and every report in the clear.

import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, utf8ToBytes } from "@noble/hashes/utils.js";
import type { Rollout } from "../../src/index.js";
import { type Message, read } from "../../src/protobuf.js";
import { PRIME, stream, Usage } from "../../src/report/field.js";
import { bind } from "../../src/report/report.js";
import { encode, rolloutToWire } from "../wire.js";

export const TRUSTEE = "09".padEnd(64, "0");
export const CONTROL = "a";
const KEY_HASH = new Uint8Array(32);
const BITS = 12;
/** The window of a second metric, if the wave has one. */
export const TIMED_MS = [30_000, 80_000] as const;

export interface Member {
  readonly arm: string;
  /** When its window ends, and when its wave takes its report. */
  readonly end: number;
  readonly wave: number;
  version: number;
  /** Of all its records, and of those in the metric's own window. */
  total: number;
  timed: number;
}

export type Answer = Uint8Array | "failed_precondition" | "unauthenticated";

export class Aggregator {
  readonly members = new Map<string, Member>();
  show = "";
  readonly #spec: string;

  constructor(
    readonly createdAt: number,
    readonly windowMs: number,
    public traffic: 0 | 1,
  ) {
    const x = { name: "x", bounds: [0, 2 ** BITS - 1], missing: 0, combine: "sum" };
    const timed = { ...x, name: "y", column: "x", window_seconds: TIMED_MS.map((ms) => ms / 1000) };
    this.#spec = JSON.stringify({
      name: "shop",
      arms: [CONTROL, "b", "c"],
      privacy: { epsilon: 0.1, delta: 1e-7 },
      aggregation: { masks: "trustee", trustee: TRUSTEE },
      metrics: Number.isFinite(windowMs) ? [x, timed] : [x],
      ...(Number.isFinite(windowMs) && { waves: { window_seconds: windowMs / 1000 } }),
    });
  }

  /** Nobody is assigned the control, so a page that shows it has no arm of the visitor's own. */
  get rollout(): Rollout {
    const { traffic, show, createdAt } = this;
    const rule = { arms: [CONTROL, "b", "c"], weights: [0, 1, 1], salt: `${createdAt}` };
    const live = { traffic, show, enrolling: !show, arm_by_rule: true, created_at: createdAt };
    return { experiment: "shop", ...rule, ...live };
  }

  answer(method: string, request: RequestInit): Answer {
    if (method === "GetRollout") return rolloutToWire(this.rollout);
    const message = read(request.body as Uint8Array);
    if (method === "Enrol") return this.#enrol(message.bytes(2));
    const { authorization = "" } = request.headers as Record<string, string>;
    const hash = sha256(utf8ToBytes(authorization.slice("Bearer ".length)));
    const member = this.members.get(bytesToHex(hash));
    return member ? this.#accept(member, message) : "unauthenticated";
  }

  #enrol(hash: Uint8Array): Answer {
    let member = this.members.get(bytesToHex(hash));
    if (!member) {
      if (this.show || !this.traffic) return "failed_precondition";
      const purpose = utf8ToBytes(`fedab/1/rollout\0${this.rollout.salt}`);
      const arm = (sha256(Uint8Array.of(...purpose, ...hash))[4] ?? 0) < 128 ? "b" : "c";
      const end = performance.now() + this.windowMs;
      member = { arm, end, wave: end + this.windowMs / 4, version: 0, total: 0, timed: 0 };
      this.members.set(bytesToHex(hash), member);
    }
    const createdAt = [this.createdAt];
    return encode([member.arm, this.#spec, KEY_HASH, this.show, left(member), 0, createdAt]);
  }

  #accept(member: Member, message: Message): Answer {
    const [version, final] = [message.number(2), performance.now() >= member.wave];
    if (message.number(4)) return encode([1]);
    const superseded = !final && version <= member.version;
    if (!final && !superseded) {
      [member.version, member.total] = [version, this.#open(message.bytes(3), 0)];
      if (Number.isFinite(this.windowMs)) member.timed = this.#open(message.bytes(3), 2 * BITS);
    }
    return encode([Number(final), member.version, this.show, Number(superseded), left(member)]);
  }

  /** Adds the two shares of the count that starts at this place, which is a value itself. */
  #open(report: Uint8Array, first: number): number {
    const binding = bind(this.#spec, TRUSTEE, bytesToHex(KEY_HASH));
    const theirs = stream(binding, Usage.vectorShare, report.subarray(128, 160), Uint8Array.of(1));
    const ours = new DataView(report.slice(208 + 16 * first).buffer);
    return theirs
      .elements(first + BITS)
      .slice(first)
      .reduce((total, share, place) => {
        const [low, high] = [
          ours.getBigUint64(16 * place, true),
          ours.getBigUint64(16 * place + 8, true),
        ];
        return total + Number((share + low + (high << 64n)) % PRIME) * 2 ** place;
      }, 0);
  }
}

function left({ end }: Member): number[] | undefined {
  return Number.isFinite(end) ? [(end - performance.now()) / 1000] : undefined;
}
