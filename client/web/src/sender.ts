// From a device's combined values to the report that it sends.

import { hexToBytes } from "@noble/hashes/utils.js";
import { encode } from "./encoding.js";
import { refused } from "./errors.js";
import { measure } from "./measurement.js";
import { bind, makeReport, reportBytes } from "./report/report.js";
import { KEY_BYTES } from "./report/seal.js";
import type { Spec } from "./spec.js";
import type { Membership } from "./state.js";

const MAX_CHANNELS = 1_500;

export interface Sender {
  /** Of every report. */
  readonly bytes: number;
  report(values: ReadonlyMap<string, number>): Uint8Array;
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
  const shared = { binding, trustee: hexToBytes(trustee), arm, id: hexToBytes(reportId) };
  return {
    bytes: reportBytes(measure(spec, new Map())),
    report: (values) => makeReport(shared, measure(spec, values)),
  };
}
