// Prio3's 128-bit field, and the stream from which its elements are drawn.

import { pow } from "@noble/curves/abstract/modular.js";
import { turboshake128 } from "@noble/hashes/sha3-addons.js";
import { concatBytes } from "@noble/hashes/utils.js";

export const PRIME = (1n << 128n) - (7n << 66n) + 1n;
export const ELEMENT_BYTES = 16;
export const SEED_BYTES = 32;

export const Usage = {
  vectorShare: 1,
  proofShare: 2,
  jointRandomness: 3,
  wireSeeds: 4,
  jointSeed: 6,
  jointPart: 7,
} as const;

export interface Stream {
  seed(): Uint8Array;
  elements(count: number): bigint[];
}

export function stream(
  binding: Uint8Array,
  usage: (typeof Usage)[keyof typeof Usage],
  seed: Uint8Array,
  binder: Uint8Array,
): Stream {
  const domain = Uint8Array.of(0x28, 0, 0x12, 0, 0, 0, 0, 3, 0, usage);
  const input = concatBytes(domain, binding, Uint8Array.of(SEED_BYTES), seed, binder);
  const hash = turboshake128.create({ D: 1 }).update(input);
  return {
    seed: () => hash.xof(SEED_BYTES),
    elements(count) {
      const drawn: bigint[] = [];
      while (drawn.length < count) {
        const bytes = new DataView(hash.xof(ELEMENT_BYTES * (count - drawn.length)).buffer);
        for (let at = 0; at < bytes.byteLength; at += ELEMENT_BYTES) {
          const element = bytes.getBigUint64(at, true) | (bytes.getBigUint64(at + 8, true) << 64n);
          if (element < PRIME) drawn.push(element);
        }
      }
      return drawn;
    },
  };
}

export function pack(elements: readonly bigint[]): Uint8Array {
  const bytes = new DataView(new ArrayBuffer(ELEMENT_BYTES * elements.length));
  elements.forEach((element, i) => {
    bytes.setBigUint64(ELEMENT_BYTES * i, element, true);
    bytes.setBigUint64(ELEMENT_BYTES * i + 8, element >> 64n, true);
  });
  return new Uint8Array(bytes.buffer);
}

export function subtract(left: readonly bigint[], right: readonly bigint[]): bigint[] {
  return left.map((element, i) => (element + PRIME - at(right, i)) % PRIME);
}

/** ω⁰, …, ω^(order − 1), for the draft's root of unity of that order. */
export function roots(order: number): bigint[] {
  const root = pow(7n, (PRIME - 1n) / BigInt(order), PRIME);
  const powers = [1n];
  for (let i = 1; i < order; i++) powers.push((at(powers, i - 1) * root) % PRIME);
  return powers;
}

/** A vector is 0 past its end. */
export function at(elements: readonly bigint[], index: number): bigint {
  return elements[index] ?? 0n;
}
