// Enough of Protocol Buffers for three calls. JSON would add a third to a report's size.

import { bytesToHex, concatBytes, utf8ToBytes } from "@noble/hashes/utils.js";

export type Field = number | string | Uint8Array;

export interface Message {
  number(field: number): number;
  bytes(field: number): Uint8Array;
  text(field: number): string;
  texts(field: number): string[];
  doubles(field: number): number[];
}

/** The fields are numbered from 1, in this order. */
export function write(fields: readonly Field[]): Uint8Array<ArrayBuffer> {
  const parts = fields.flatMap((field, i) => {
    const tag = (i + 1) << 3;
    if (typeof field === "number") return [varint(tag), varint(field)];
    const bytes = typeof field === "string" ? utf8ToBytes(field) : field;
    return [varint(tag | 2), varint(bytes.length), bytes];
  });
  return new Uint8Array(concatBytes(...parts));
}

/** Throws if the bytes are no message. */
export function read(bytes: Uint8Array): Message {
  const numbers = new Map<number, number>();
  const blobs = new Map<number, Uint8Array[]>();
  let offset = 0;
  const take = (length: number) => {
    offset += length;
    if (!(offset <= bytes.length)) throw new RangeError("The message is cut short.");
    return bytes.subarray(offset - length, offset);
  };
  const integer = () => {
    for (let value = 0, scale = 1; ; scale *= 128) {
      const byte = take(1)[0] ?? 0;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  };
  while (offset < bytes.length) {
    const tag = integer();
    const [field, kind] = [tag >>> 3, tag & 7];
    if (kind === 0) numbers.set(field, integer());
    else if (kind === 1 || kind === 2) {
      if (!blobs.has(field)) blobs.set(field, []);
      blobs.get(field)?.push(take(kind === 1 ? 8 : integer()));
    } else if (kind === 5) take(4);
    else throw new RangeError("The message has a field of no known kind.");
  }
  const all = (field: number) => blobs.get(field) ?? [];
  const blob = (field: number) => all(field).slice(-1)[0] ?? new Uint8Array();
  // React Native has no TextDecoder.
  const decode = (text: Uint8Array) => decodeURIComponent(bytesToHex(text).replace(/../g, "%$&"));
  return {
    number: (field) => numbers.get(field) ?? 0,
    bytes: blob,
    text: (field) => decode(blob(field)),
    texts: (field) => all(field).map(decode),
    doubles(field) {
      const view = new DataView(concatBytes(...all(field)).buffer);
      return Array.from({ length: view.byteLength >> 3 }, (_, i) => view.getFloat64(8 * i, true));
    },
  };
}

function varint(value: number): Uint8Array {
  const bytes: number[] = [];
  for (; value > 127; value >>>= 7) bytes.push((value & 127) | 128);
  return Uint8Array.of(...bytes, value);
}
