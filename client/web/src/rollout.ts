// Which arm to show, from what the server says of an experiment to everyone alike.

import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { FedabError } from "./errors.js";
import type { Message } from "./protobuf.js";

/** As `fedab experiment rollout` prints it. */
export interface Rollout {
  readonly experiment: string;
  /** The first is the control. */
  readonly arms: readonly string[];
  readonly weights: readonly number[];
  readonly traffic: number;
  readonly salt: string;
  /** The arm that every device shows, once the experiment is stopped; empty until then. */
  readonly show: string;
  readonly enrolling: boolean;
  readonly arm_by_rule: boolean;
  /** Orders the experiments that have had this name. 0 or absent if the server does not say. */
  readonly created_at?: number;
}

export function fromWire(message: Message): Rollout {
  return {
    experiment: message.text(1),
    arms: message.texts(2),
    weights: message.doubles(3),
    traffic: message.doubles(4)[0] ?? 0,
    salt: message.text(5),
    show: message.text(6),
    enrolling: message.number(7) > 0,
    arm_by_rule: message.number(8) > 0,
    created_at: message.doubles(9)[0] ?? 0,
  };
}

export function checked(rollout: Rollout, experiment: string): Rollout {
  const { arms, weights, traffic, salt } = rollout ?? {};
  const lists = Array.isArray(arms) && Array.isArray(weights) && arms.length === weights.length;
  const whole = lists && arms.length && typeof traffic === "number" && typeof salt === "string";
  if (whole && rollout.experiment === experiment) return rollout;
  const advice = "Give the object that `fedab experiment rollout` prints.";
  throw new FedabError("invalid-input", `That is not this experiment's rollout. ${advice}`);
}

/** What a device shows that has not enrolled, and will not; undefined if it should apply. */
export function armIfKeptOut(rollout: Rollout, credential: string): string | undefined {
  if (rollout.show) return rollout.show;
  return uniform(rollout, credential, 0) < rollout.traffic ? undefined : rollout.arms[0];
}

/** The arm that the server will give it; undefined if only the server can tell. */
export function armByRule(rollout: Rollout, credential: string): string | undefined {
  if (!(rollout.enrolling && rollout.arm_by_rule)) return undefined;
  let total = 0;
  const edges = rollout.weights.map((weight) => (total += weight));
  const point = uniform(rollout, credential, 4) * total;
  return rollout.arms[edges.slice(0, -1).filter((edge) => edge <= point).length];
}

function uniform({ salt }: Rollout, credential: string, offset: number): number {
  const purpose = utf8ToBytes(`fedab/1/rollout\0${salt}`);
  const digest = sha256(concatBytes(purpose, sha256(utf8ToBytes(credential))));
  return new DataView(digest.buffer, digest.byteOffset).getUint32(offset) / 2 ** 32;
}
