// Prio3's sharding for two servers, as docs/protocol/reports.md restates it.

import { concatBytes } from "@noble/hashes/utils.js";
import type { Circuit } from "./circuit.js";
import { pack, SEED_BYTES, stream, subtract, Usage } from "./field.js";
import { layout, prove } from "./proof.js";

export const NONCE_BYTES = 16;
export const RANDOM_BYTES = NONCE_BYTES + 4 * SEED_BYTES;

export interface Shares {
  readonly nonce: Uint8Array;
  readonly publicShare: Uint8Array;
  readonly aggregator: Uint8Array;
  readonly trustee: Uint8Array;
}

export function shard(
  binding: Uint8Array,
  { vector, checks }: Circuit,
  random: Uint8Array,
): Shares {
  const nonce = random.subarray(0, NONCE_BYTES);
  const drawn = (i: number) => random.subarray(NONCE_BYTES + i * SEED_BYTES).slice(0, SEED_BYTES);
  const [trusteeSeed, trusteeBlind, blind, wireSeed] = [drawn(0), drawn(1), drawn(2), drawn(3)];
  const one = Uint8Array.of(1);

  const theirs = stream(binding, Usage.vectorShare, trusteeSeed, one).elements(vector.length);
  const ours = pack(subtract(vector.map(BigInt), theirs));

  const part = (server: number, seed: Uint8Array, share: Uint8Array) =>
    stream(binding, Usage.jointPart, seed, concatBytes(Uint8Array.of(server), nonce, share)).seed();
  const publicShare = concatBytes(part(0, blind, ours), part(1, trusteeBlind, pack(theirs)));
  const joint = stream(binding, Usage.jointSeed, new Uint8Array(SEED_BYTES), publicShare).seed();

  const { width, calls } = layout(checks.length);
  const proof = prove(
    checks,
    stream(binding, Usage.wireSeeds, wireSeed, one).elements(2 * width),
    stream(binding, Usage.jointRandomness, joint, one).elements(calls),
  );
  const mask = stream(binding, Usage.proofShare, trusteeSeed, Uint8Array.of(1, 1));
  return {
    nonce,
    publicShare,
    aggregator: concatBytes(ours, pack(subtract(proof, mask.elements(proof.length))), blind),
    trustee: concatBytes(trusteeSeed, trusteeBlind),
  };
}
