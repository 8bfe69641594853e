// The one message of masks = "trustee". docs/protocol/reports.md has its bytes.

import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes, hexToBytes, randomBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import type { Circuit } from "./circuit.js";
import { ELEMENT_BYTES, SEED_BYTES } from "./field.js";
import { layout } from "./proof.js";
import { type Encapsulation, seal } from "./seal.js";
import { RANDOM_BYTES, shard } from "./shard.js";

export const ID_BYTES = 16;
const HEAD_BYTES = 208; // the id, the nonce, the public share and the seal

/** What every version of one device's report has in common. */
export interface Origin {
  readonly binding: Uint8Array;
  readonly arm: string;
  readonly id: Uint8Array;
}

export function bind(spec: string, trustee: string, verificationKeyHash: string): Uint8Array {
  return digest("binding", utf8ToBytes(spec), hexToBytes(trustee), hexToBytes(verificationKeyHash));
}

export function makeReport(
  { binding, arm, id }: Origin,
  circuit: Circuit,
  encapsulation: Encapsulation,
  random: Uint8Array = randomBytes(RANDOM_BYTES),
): Uint8Array {
  const shares = shard(binding, circuit, random);
  const purpose = digest("report", binding, utf8ToBytes(arm), id, shares.nonce, shares.publicShare);
  const sealed = seal(encapsulation, purpose, shares.trustee);
  return concatBytes(id, shares.nonce, shares.publicShare, sealed, shares.aggregator);
}

export function reportBytes({ vector, checks }: Circuit): number {
  const elements = vector.length + layout(checks.length).proofLength;
  return HEAD_BYTES + ELEMENT_BYTES * elements + SEED_BYTES;
}

function digest(label: string, ...fields: Uint8Array[]): Uint8Array {
  const hash = sha256.create().update(utf8ToBytes(`fedab/1/${label}\0`));
  for (const field of fields) {
    const length = new DataView(new ArrayBuffer(4));
    length.setUint32(0, field.length);
    hash.update(new Uint8Array(length.buffer)).update(field);
  }
  return hash.digest();
}
