// From a device's combined values to the report that it sends.

import { hexToBytes } from "@noble/hashes/utils.js";
import { encode } from "./encoding.js";
import { refused } from "./errors.js";
import { measure } from "./measurement.js";
import { bind, makeReport, reportBytes } from "./report/report.js";
import { type Encapsulation, encapsulate, KEY_BYTES } from "./report/seal.js";
import type { Spec } from "./spec.js";
import type { Membership } from "./state.js";

const MAX_CHANNELS = 1_500;
const CLOSING_REPORTS = 2; // on `visibilitychange` and on `pagehide`

export interface Sender {
  /** Of every report. */
  readonly bytes: number;
  report(values: ReadonlyMap<string, number>): Uint8Array;
  /** Does the slow part of the next reports now, as a closing page may not have the time. */
  prepare(): void;
}

/** Refuses a spec for which it could make no report. */
export function senderOf(spec: Spec, trustee: string, membership: Membership): Sender {
  const { arm, verificationKeyHash, reportId } = membership;
  if (verificationKeyHash.length !== 2 * KEY_BYTES) {
    throw refused(`The verification key's hash must have ${KEY_BYTES} bytes.`);
  }
  const channels = encode(spec, new Map()).length;
  if (!channels || channels > MAX_CHANNELS) {
    throw refused(`The spec has ${channels} channels, and may have from 1 to ${MAX_CHANNELS}.`);
  }
  const binding = bind(membership.spec, trustee, verificationKeyHash);
  const [origin, key] = [{ binding, arm, id: hexToBytes(reportId) }, hexToBytes(trustee)];
  const prepared: Encapsulation[] = [];
  return {
    bytes: reportBytes(measure(spec, new Map())),
    report: (values) =>
      makeReport(origin, measure(spec, values), prepared.pop() ?? encapsulate(key)),
    prepare() {
      while (prepared.length < CLOSING_REPORTS) prepared.push(encapsulate(key));
    },
  };
}
