// The aggregator's side of the wire, for its stand-ins.

import type { Rollout } from "../src/index.js";
import { type Field, write } from "../src/protobuf.js";

export type Fields = readonly (Field | number[] | undefined)[];

/** As `write`. A list of numbers is sent as doubles, and undefined is left out. */
export function encode(fields: Fields): Uint8Array<ArrayBuffer> {
  const parts = fields.flatMap((field, place) => {
    if (field === undefined) return [];
    const plain = Array.isArray(field) ? new Uint8Array(Float64Array.from(field).buffer) : field;
    const [tag = 0, ...rest] = write([plain]);
    return [tag + 8 * place, ...rest];
  });
  return Uint8Array.from(parts);
}

export function rolloutToWire(rollout: Rollout): Uint8Array<ArrayBuffer> {
  const { experiment, arms, weights, traffic, salt, show, enrolling, arm_by_rule } = rollout;
  const rule = [experiment, undefined, [...weights], [traffic], salt, show];
  const flags = [enrolling, arm_by_rule].map(Number);
  const named = arms.flatMap((arm) => [...encode([undefined, arm])]);
  return Uint8Array.of(...encode([...rule, ...flags, [rollout.created_at ?? 0]]), ...named);
}
