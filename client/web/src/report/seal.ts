// One message in HPKE's base mode (RFC 9180), with X25519, HKDF-SHA256 and AES-128-GCM.
//
// WebCrypto and the HPKE libraries built on it answer with promises, which a closing page may
// never see settled. So the key schedule is put together here, from synchronous primitives.

import { gcm } from "@noble/ciphers/aes.js";
import { pow } from "@noble/curves/abstract/modular.js";
import { montgomery } from "@noble/curves/abstract/montgomery.js";
import { bytesToNumberLE } from "@noble/curves/utils.js";
import { expand, extract } from "@noble/hashes/hkdf.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes, randomBytes, utf8ToBytes } from "@noble/hashes/utils.js";

export const KEY_BYTES = 32;

const P = (1n << 255n) - 19n;
// The library's ladder with RFC 7748's parameters. Its ready-made `x25519` would bring in all of
// Ed25519, a tenth of the script, for a fixed-base table that a page's few reports do not repay.
const x25519 = montgomery({
  P,
  type: "x25519",
  powPminus2: (x) => pow(x, P - 2n, P),
  adjustScalarBytes: (bytes) =>
    bytes.map((byte, at) => (at === 0 ? byte & 248 : at === 31 ? (byte & 127) | 64 : byte)),
});

const none = new Uint8Array();

/** The slow half of a seal, which depends on no message. It must seal only one. */
export interface Encapsulation {
  readonly sender: Uint8Array;
  readonly shared: Uint8Array;
}

export function encapsulate(
  recipient: Uint8Array,
  ephemeral: Uint8Array = randomBytes(KEY_BYTES),
): Encapsulation {
  const sender = x25519.scalarMult(ephemeral, x25519.GuBytes);
  const kem = labelled("KEM\0\x20");
  const agreed = kem.extract(none, "eae_prk", x25519.getSharedSecret(ephemeral, recipient));
  return {
    sender,
    shared: kem.expand(agreed, "shared_secret", concatBytes(sender, recipient), 32),
  };
}

export function seal(
  { sender, shared }: Encapsulation,
  purpose: Uint8Array,
  secret: Uint8Array,
): Uint8Array {
  const suite = labelled("HPKE\0\x20\0\x01\0\x01");
  const context = concatBytes(
    Uint8Array.of(0),
    suite.extract(none, "psk_id_hash", none),
    suite.extract(none, "info_hash", purpose),
  );
  const master = suite.extract(shared, "secret", none);
  const key = suite.expand(master, "key", context, 16);
  const nonce = suite.expand(master, "base_nonce", context, 12);
  return concatBytes(sender, gcm(key, nonce).encrypt(secret));
}

/** Whether the key is in its one canonical form, and not of low order. */
export function canSealTo(key: Uint8Array): boolean {
  try {
    x25519.getSharedSecret(new Uint8Array(KEY_BYTES).fill(1), key);
  } catch {
    return false;
  }
  return bytesToNumberLE(key) < P;
}

function labelled(suite: string) {
  const prefix = (label: string) => utf8ToBytes(`HPKE-v1${suite}${label}`);
  return {
    extract: (salt: Uint8Array, label: string, input: Uint8Array) =>
      extract(sha256, concatBytes(prefix(label), input), salt),
    expand: (key: Uint8Array, label: string, info: Uint8Array, length: number) =>
      expand(sha256, key, concatBytes(Uint8Array.of(0, length), prefix(label), info), length),
  };
}
